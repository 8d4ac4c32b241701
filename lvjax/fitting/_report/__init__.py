"""From an estimate with its uncertainty to a `Fit`, and to words. See `result`."""
