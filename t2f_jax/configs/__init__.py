"""The packaged configs. docs/configuration.md describes every field."""
