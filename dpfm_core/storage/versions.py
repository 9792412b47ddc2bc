"""The version that every stored format carries."""

from dpfm_core.errors import DpfmError


def require_version(found: object, supported: int, where: object) -> None:
    """Refuse a stored format version that this release cannot read."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise DpfmError(f"{where}: no valid format version; the file is damaged or not ours")
    if found > supported:
        raise DpfmError(
            f"{where}: format version {found} is newer than this release reads ({supported}); "
            "upgrade dpfm-core"
        )
