"""A model as analysis sees it: its growth rates, scales, totals and switches. See `growth_rate`."""
