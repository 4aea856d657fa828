"""Progress bars, on a terminal or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bifkit._options import Options

Advance = Callable[..., None]


@contextmanager
def progress(title: str, options: Options, total: int | None = None) -> Iterator[Advance]:
    """Yield `advance(count=1, note="")`. Without a total, the bar counts and shows the note."""
    wanted = options.progress
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda count=1, note="": None
        return

    # The text bar needs no widget extension in a notebook.
    from tqdm import tqdm

    layout = None if total else "{desc}: {n_fmt} done [{elapsed}{postfix}]"
    with tqdm(desc=title, total=total, leave=False, bar_format=layout) as bar:

        def advance(count: int = 1, note: str = "") -> None:
            bar.update(count)
            if note:
                bar.set_postfix_str(note)

        yield advance
