"""The exception that the command line prints without a traceback."""


class UserError(ValueError):
    """A mistake in a config, file or track. The message names the cause and the remedy."""
