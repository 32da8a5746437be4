"""Times everything side by side, and writes the tables and the plot of docs/performance.md.

    python -m pip install --prefer-binary ".[benchmark]"
    python tests/benchmarks/run.py [SECTION ...]

It needs a C compiler, and takes about half an hour on an otherwise idle machine.
"""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for the large models

DOCS = Path(__file__).parents[2] / "docs"
SECTIONS = (
    "steps",
    "races",
    *(LARGE := ("bodies", "jointed_chain", "beam")),
    *(ADAPTIVE := ("eccentric_orbit", "bounces")),
    *(CONSTRAINED := ("chain", "bricard")),
    "ensemble",
    "command",
    "mission",
    "calls",
    "other_steps",
    "jax_engine",
    "gradients",
    *(PLAIN_DERIVATIVES := ("gradient_memory", "control")),
)
# Without this, XLA runs diffrax's small loop operation by operation, ten times slower.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def run_section(section):
    """Measure one section, and return its Markdown. Only the modules that it needs are imported."""
    import costs

    if section in CONSTRAINED:
        import constrained

        return getattr(constrained, section)()
    if section in ADAPTIVE:
        import adaptive

        return getattr(adaptive, section)()
    if section not in ("races", "gradients", *LARGE, *PLAIN_DERIVATIVES):
        return getattr(costs, section)()
    import derivatives

    if section in PLAIN_DERIVATIVES:
        return getattr(derivatives, section)()
    import large_models
    import races
    from timing import empty_cache

    os.environ["XLA_FLAGS"] = WHOLE_LOOPS  # only for the processes that this starts
    try:
        if section == "gradients":
            return derivatives.gradients()
        if section in LARGE:
            return getattr(large_models, section)()
        with empty_cache():
            return costs.in_a_new_process(races.races, DOCS / "images" / "work-precision.png")
    finally:
        del os.environ["XLA_FLAGS"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}: choose from {', '.join(SECTIONS)}")
    page = DOCS / "performance.md"
    with tempfile.TemporaryDirectory() as os.environ["LGVI_CACHE_DIR"]:
        for section in sections:
            print(text := run_section(section), end="\n\n", flush=True)
            before, _, after = re.split(f"<!-- /?{section} -->", page.read_text(encoding="utf-8"))
            marked = f"<!-- {section} -->\n{text}\n<!-- /{section} -->"
            page.write_text(before + marked + after, encoding="utf-8")
