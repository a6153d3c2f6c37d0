"""What the paper's demos share: its example, meshes and numbers, and tables to compare them in."""

import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[1]
DATA = FOLDER / "data"

# Python looks beside a script only, and the toolbox of all demos is one folder up.
sys.path.append(str(FOLDER.parent))
