"""The one error that is shown to a person without a traceback."""


class UserError(Exception):
    """A mistake in a file, flag or set-up. The message names the cause and, where it can, the remedy."""
