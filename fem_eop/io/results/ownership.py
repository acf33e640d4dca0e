"""Which files of a results folder are ours, and so may be resumed or removed. On one rank."""

from pathlib import Path

from fem_eop.io.checkpoint.checkpoint import CHECKPOINT_NAME
from fem_eop.io.checkpoint.container import is_checkpoint
from fem_eop.io.files import partial_path, sync, writing
from fem_eop.io.results import series, table

# While this file exists, the results beside it are condemned and perhaps partly removed.
_OVERWRITING_NAME = ".fem-eop-overwriting"


def claim(folder: Path, columns: list[str], *, overwrite: bool) -> bool:
    """Make the folder, or empty it if asked. Returns whether it still holds results."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"The output {folder} is a file. Name a folder.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    _refuse_foreign_files(folder, columns)
    flag = folder / _OVERWRITING_NAME
    if flag.exists() or (overwrite and _holds_results(folder)):
        with writing(flag):
            flag.touch()
        sync(folder)
        series.remove_frames(folder, first=0)
        # The index goes last, because it shows that the history is ours.
        for name in (CHECKPOINT_NAME, table.TABLE_NAME, series.INDEX_NAME):
            (folder / name).unlink(missing_ok=True)
            partial_path(folder / name).unlink(missing_ok=True)
        sync(folder)
        flag.unlink()
    return _holds_results(folder)


def _holds_results(folder: Path) -> bool:
    has_rows = len(table.whole_lines(folder)) > 1
    return (folder / CHECKPOINT_NAME).exists() or has_rows or bool(series.frames(folder))


def _refuse_foreign_files(folder: Path, columns: list[str]) -> None:
    frames, history = folder / series.FRAMES_NAME, folder / table.TABLE_NAME
    ours = {p: series.is_ours(p) for p in (folder / series.INDEX_NAME, *series.frames(folder))}
    ours[folder / CHECKPOINT_NAME] = is_checkpoint(folder / CHECKPOINT_NAME)
    has_our_header = table.parse_header(table.whole_lines(folder)) == table.headings(columns)
    ours[history] = history.is_file() and (has_our_header or any(ours.values()))
    for path, is_ours in {frames: frames.is_dir(), **ours}.items():
        is_empty = path != frames and path.is_file() and path.stat().st_size == 0
        if path.exists() and not is_ours and not is_empty:
            raise FileExistsError(
                f"{path} is in the way: fem-eop did not write it, or it is damaged. "
                "Move it, or choose another folder."
            )
