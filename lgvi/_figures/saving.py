"""Saves figures and animations to files, atomically.

Images are encoded in memory first, because Pillow can miss a short write to a full disk.
"""

import io
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError
from .._files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.figure import Figure

_TICKS_PER_SECOND = 100  # a GIF gives durations in hundredths of a second
_MIN_FRAME_TICKS = 2  # players show a briefer frame for a tenth of a second


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Save the figure in the format that the path's suffix names."""
    figure.savefig(content := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=120)
    with atomic_write(path) as draft:
        draft.write_bytes(content.getbuffer())


def check_animation_path(path: PathLike) -> None:
    """Raise an `InputError` unless the path ends in .gif, or in .mp4 with ffmpeg installed."""
    from matplotlib.animation import writers

    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise InputError(f"{path} must end in .gif or .mp4.")
    if suffix == ".mp4" and not writers.is_available("ffmpeg"):
        raise InputError(
            f"{path} needs ffmpeg, which is not installed. Install it, or ask for a .gif."
        )


def save_animation(animation: "Animation", path: PathLike, frames: int, fps: int) -> None:
    """Save the animation as a GIF or an MP4, according to the path's suffix."""
    with atomic_write(path) as draft:
        if Path(path).suffix.lower() == ".gif":
            draft.write_bytes(_encode_gif(animation, frames, fps))
        else:
            _write_mp4(animation, draft, fps)


def _encode_gif(animation: "Animation", frames: int, fps: int) -> bytes:
    """Encode a GIF that lasts frames / fps seconds, dropping frames if they would be too brief."""
    from matplotlib.animation import AbstractMovieWriter
    from PIL import Image

    ticks = max(_MIN_FRAME_TICKS, round(_TICKS_PER_SECOND * frames / fps))
    count = min(frames, ticks // _MIN_FRAME_TICKS)
    shown = np.isin(range(frames), np.linspace(frames - 1, 0, count).round())
    is_shown, images = iter(shown), []

    class FrameGrabber(AbstractMovieWriter):
        def setup(self, fig: "Figure", outfile: str | Path, dpi: float | None = None) -> None:
            super().setup(fig, outfile, dpi)

        def grab_frame(self, **options: object) -> None:
            if next(is_shown):
                self.fig.savefig(pixels := io.BytesIO(), format="rgba", dpi=self.dpi)
                image = Image.frombytes("RGBA", self.frame_size, pixels.getvalue())
                images.append(image.convert("RGB"))

        def finish(self) -> None:
            pass

    animation.save("", writer=FrameGrabber(fps))
    milliseconds = np.diff(np.arange(count + 1) * ticks // count) * 1000 // _TICKS_PER_SECOND
    options = {"append_images": images[1:], "duration": milliseconds.tolist(), "loop": 0}
    images[0].save(content := io.BytesIO(), "GIF", save_all=True, **options)
    return content.getvalue()


def _write_mp4(animation: "Animation", path: Path, fps: int) -> None:
    """Encode an MP4 with ffmpeg, and turn its failure into an `OSError`."""
    from matplotlib import rcParams

    arguments = [*rcParams["animation.ffmpeg_args"], "-f", "mp4"]  # the file has no .mp4 suffix yet
    try:
        animation.save(path, writer="ffmpeg", fps=fps, extra_args=arguments)
    except subprocess.CalledProcessError as error:
        message = error.stderr.strip().rpartition("\n")[2] or f"status {error.returncode}"
        raise OSError(f"ffmpeg failed with {message}") from error
