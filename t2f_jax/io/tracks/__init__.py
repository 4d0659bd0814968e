"""From vehicles' logs to tracks: a module for each format, then the meaning of the columns, then cleaning."""
