"""Step 5 of a fit: from an `Uncertainty` to a `Fit`, in `result`; and to text, in `words`."""
