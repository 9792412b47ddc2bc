"""The one exception family for everything a user can put right."""


class DpfmError(Exception):
    """Bad input, configuration or environment. The message is one line: the file and the cause."""


class PluginError(DpfmError):
    """A plugin is unknown, broken, misconfigured or clashes with another."""


def first_line(error: BaseException) -> str:
    """Another library's error, cut down to fit in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
