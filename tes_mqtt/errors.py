"""The one error that is shown to a person without a traceback."""


class UserError(Exception):
    """A mistake in a file, flag or set-up. The message names the cause and, where it can, the remedy."""


def newer_format(source: object, version: object) -> UserError:
    return UserError(f"{source}: format {version} is newer than this release reads; upgrade tes-mqtt")
