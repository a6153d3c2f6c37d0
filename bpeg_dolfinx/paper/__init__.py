"""The scheme of Barrenechea, Lederer and Rupp, which a given `gamma` runs. In the paper's order:

| The form `a_h` on CG1 + DG0, and `eta` | `form.py` |
| Its four blocks | `equations.py` |
| The limiter `P` | `limiter.py` |
| Step 1 by Richardson's iteration, on the first KSP | `richardson.py` |
| Step 2 on the second KSP, and the outer iteration | `scheme.py` |

`anderson.py`, which accelerates that iteration, is ours.
"""
