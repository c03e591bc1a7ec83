"""The configuration: its schema, its YAML form and its formulas."""
