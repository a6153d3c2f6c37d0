"""Random choices by name."""

from zlib import crc32

import numpy as np

MIXES, ROUNDS = 32, 4
"""Seeds go round this many mixes of features this many times, and then on to new mixes.

The problems of one mix share their compiled forms.
"""


class Draws:
    """Each choice depends on the seed and on its name alone, so a new one disturbs no other.

    A choice whose name is `pinned` is not drawn. All that were made are in `notes`.
    """

    def __init__(self, seed, pinned=None):
        self.seed, self.pinned, self.notes = seed, pinned or {}, {}

    def random(self, name, seed=None):
        return np.random.default_rng([self.seed if seed is None else seed, crc32(name.encode())])

    def feature(self, name, choices):
        """A choice that changes the forms, and so belongs to the mix."""
        return self.pick(name, choices, self.seed % MIXES + MIXES * (self.seed // MIXES // ROUNDS))

    def pick(self, name, choices, seed=None):
        return self.note(name, choices[int(self.random(name, seed).random() * len(choices))])

    def power(self, name, low, high):
        """Between these powers of ten. Four digits keep it off the solver's round thresholds."""
        return self.note(name, float(f"{10 ** self.random(name).uniform(low, high):.4g}"))

    def note(self, name, value):
        self.notes[name] = self.pinned.get(name, value)
        return self.notes[name]
