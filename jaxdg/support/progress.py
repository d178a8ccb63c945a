"""Progress bars for terminals and notebooks."""

import os
import sys
import warnings
from typing import Any


def progress_bar(description: str, total: float, show: bool = True, **options: Any) -> Any:
    """A tqdm bar that stays silent where standard error is a pipe or a file.

    tqdm's environment variable TQDM_DISABLE silences it everywhere.
    """
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and falls back to a text bar, which serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    show = show and not os.environ.get("TQDM_DISABLE")
    visible = show and ("ipykernel" in sys.modules or sys.stderr.isatty())
    return tqdm(desc=description, total=total, disable=not visible, leave=False, **options)
