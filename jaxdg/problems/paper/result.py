"""What an experiment hands back."""

from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure


class Result(NamedTuple):
    remark: str
    table: pd.DataFrame
    figure: Figure | None = None
