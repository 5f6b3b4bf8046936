"""The one error of this package."""


class ChannelError(Exception):
    """An address or a TLS setting is wrong. The message gives the cause and the fix."""
