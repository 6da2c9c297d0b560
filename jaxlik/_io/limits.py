"""How large a file may be, once it is unpacked and its short rows are padded."""

MAX_BYTES = 256 << 20
MAX_CELLS = 30_000_000


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_BYTES >> 20} MiB")


def check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"{name} has more than the limit of {MAX_CELLS:,} cells")
