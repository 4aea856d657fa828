"""A command's figure, drawn where possible by a second process.

Matplotlib takes half a second to import, which a thread would take from the numerics, since both
need Python's lock. The second process only returns bytes. If it fails or warns, the command draws
the figure itself, so every message comes from one place.
"""

import io
import os
import pickle
import signal
import socket
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from bifkit._runtime import cores

_DOTS_PER_INCH = 200
_MOST_BYTES = 1 << 27  # of a result that is copied: a larger one takes longer than the import


class Drawing(NamedTuple):
    """`layers` are a result and its overlays, and `asked` the quantities of the axes."""

    layers: Sequence[Any]
    asked: Sequence[str | None]
    spectrum: bool
    kind: str

    def rendered(self) -> bytes:
        from bifkit._plot.plot import draw
        from bifkit._plot.sheet import Sheet

        figure = _figure(_DOTS_PER_INCH)
        sheet = Sheet.filling(figure, solid=self.asked[2] is not None)
        draw(sheet, self.layers[0], self.asked, self.spectrum)
        for layer in self.layers[1:]:
            draw(sheet, layer)
        return _saved(figure, self.kind)


def _figure(dpi: int) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure(dpi=dpi)).figure


def _saved(figure: Any, kind: str) -> bytes:
    quickly: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    figure.savefig(file := io.BytesIO(), format=kind, dpi="figure", **quickly)
    return file.getvalue()


def _serve(channel: socket.socket) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when the channel does
    for stream in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    import bifkit._plot.plot  # noqa: F401

    rehearsal = _figure(20)  # loads the fonts, and what Matplotlib imports late
    rehearsal.subplots().plot([0, 1])
    _saved(rehearsal, "png")
    with warnings.catch_warnings(record=True) as said:
        image = pickle.load(channel.makefile("rb")).rendered()
    if not said:
        channel.sendall(pickle.dumps(image))


class Painter:
    """Draws one figure: `begin`, and then `image`."""

    _channel: socket.socket | None = None

    def fork(self) -> None:
        """Only a process of our own may, and only before JAX has started its threads."""
        if sys.platform != "linux" or cores() < 2:
            return
        try:
            ours, theirs = socket.socketpair()
            with warnings.catch_warnings(action="ignore"):  # of BLAS's threads, which survive it
                child = os.fork()
        except OSError:
            return
        if not child:
            try:
                ours.close()
                _serve(theirs)
            finally:
                os._exit(0)
        theirs.close()
        self._channel = ours

    def begin(self, drawing: Drawing) -> None:
        self._drawing = drawing
        if self._channel is not None:
            with suppress(OSError):
                if drawing.layers[0].nbytes < _MOST_BYTES:
                    self._channel.sendall(pickle.dumps(drawing))
                self._channel.shutdown(socket.SHUT_WR)

    def image(self) -> bytes:
        if self._channel is not None:
            failures = OSError, EOFError, pickle.UnpicklingError
            with suppress(*failures), self._channel, self._channel.makefile("rb") as answer:
                return pickle.load(answer)
        return self._drawing.rendered()
