"""Communities built by immigration along a niche axis: `assemble`, its measures and estimates."""
