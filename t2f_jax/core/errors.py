"""What a user can get wrong: the command line prints these without a traceback."""


class UserError(ValueError):
    """A mistake in a config, file or track. The message names the cause and the remedy."""


class TrackWarning(UserWarning):
    """A track is unlike those that the model was trained on, or had to be repaired."""
