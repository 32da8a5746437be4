"""Pictures and films as files. They are encoded in memory, as Pillow can miss a short write."""

import io
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError
from .._files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.figure import Figure

_TICKS_A_SECOND = 100  # a GIF's clock
_FEWEST_TICKS = 2  # players show a briefer frame for a tenth of a second


def save_picture(figure: "Figure", path: PathLike) -> None:
    figure.savefig(content := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=120)
    with replacing(path) as draft:
        draft.write_bytes(content.getbuffer())


def check_film_name(path: PathLike) -> None:
    from matplotlib.animation import writers

    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise InputError(f"{path} must end in .gif or .mp4.")
    if suffix == ".mp4" and not writers.is_available("ffmpeg"):
        raise InputError(
            f"{path} needs ffmpeg, which is not installed. Install it, or ask for a .gif."
        )


def save_film(film: "Animation", path: PathLike, frames: int, fps: int) -> None:
    with replacing(path) as draft:
        if Path(path).suffix.lower() == ".gif":
            draft.write_bytes(_gif(film, frames, fps))
        else:
            _write_mp4(film, draft, fps)


def _gif(film: "Animation", frames: int, fps: int) -> bytes:
    """It lasts frames / fps. Frames that would be too brief to be shown are left out."""
    from matplotlib.animation import AbstractMovieWriter
    from PIL import Image

    ticks = max(_FEWEST_TICKS, round(_TICKS_A_SECOND * frames / fps))
    count = min(frames, ticks // _FEWEST_TICKS)
    shown = np.isin(range(frames), np.linspace(frames - 1, 0, count).round())
    is_shown, images = iter(shown), []

    class Camera(AbstractMovieWriter):
        def setup(self, fig: "Figure", outfile: str | Path, dpi: float | None = None) -> None:
            super().setup(fig, outfile, dpi)

        def grab_frame(self, **options: object) -> None:
            if next(is_shown):
                self.fig.savefig(pixels := io.BytesIO(), format="rgba", dpi=self.dpi)
                image = Image.frombytes("RGBA", self.frame_size, pixels.getvalue())
                images.append(image.convert("RGB"))

        def finish(self) -> None:
            pass

    film.save("", writer=Camera(fps))
    milliseconds = np.diff(np.arange(count + 1) * ticks // count) * 1000 // _TICKS_A_SECOND
    options = {"append_images": images[1:], "duration": milliseconds.tolist(), "loop": 0}
    images[0].save(content := io.BytesIO(), "GIF", save_all=True, **options)
    return content.getvalue()


def _write_mp4(film: "Animation", draft: Path, fps: int) -> None:
    from matplotlib import rcParams

    arguments = [*rcParams["animation.ffmpeg_args"], "-f", "mp4"]  # a draft's name does not tell
    try:
        film.save(draft, writer="ffmpeg", fps=fps, extra_args=arguments)
    except subprocess.CalledProcessError as error:
        said = error.stderr.strip().rpartition("\n")[2] or f"status {error.returncode}"
        raise OSError(f"ffmpeg failed with {said}") from error
