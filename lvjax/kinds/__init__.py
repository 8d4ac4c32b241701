"""The kinds of run, each in one module behind `Kind`: well mixed, niche and field."""
