"""The packaged configs, their checks, and what is derived from them. docs/configuration.md has every field."""
