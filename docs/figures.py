"""Redraw the pictures of the README and the manual: python docs/figures.py"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent

for page, picture in (("../README.md", "turn-on.png"), ("method.md", "steps.png")):
    text = (DOCS / page).read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0])
    plt.savefig(DOCS / picture, dpi=90)
