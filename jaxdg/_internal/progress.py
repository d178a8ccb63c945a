"""Progress bars for terminals and notebooks."""

import importlib.util
import os
import sys
from typing import Any


def progress_bar(description: str, total: float | None, show: bool = True, **options: Any) -> Any:
    """A tqdm bar that stays silent where standard error is a pipe or a file.

    tqdm's environment variable TQDM_DISABLE silences it everywhere.
    """
    in_notebook = "ipykernel" in sys.modules
    # Without ipywidgets tqdm.auto warns, and falls back to the text bar.
    has_widgets = in_notebook and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
    show = show and not os.environ.get("TQDM_DISABLE")
    visible = show and (in_notebook or sys.stderr.isatty())
    return tqdm(desc=description, total=total, disable=not visible, leave=False, **options)
