"""Tables, scenarios and result files."""
