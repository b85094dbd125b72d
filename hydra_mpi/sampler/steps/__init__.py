"""The steps, one to a file, and the schemes that they make up.

Equations are numbered as in Dutta et al. `gibbs` is their Eqs. 8 to 10.
"""

from hydra_mpi.sampler.state import Step
from hydra_mpi.sampler.steps.draw_bandpowers import draw_bandpowers
from hydra_mpi.sampler.steps.draw_crosstalk import draw_crosstalk
from hydra_mpi.sampler.steps.draw_sky import draw_sky
from hydra_mpi.sampler.steps.draw_systematics import draw_systematics
from hydra_mpi.sampler.steps.move_bandpowers import move_bandpowers
from hydra_mpi.sampler.steps.move_blocks import move_blocks
from hydra_mpi.sampler.steps.move_systematics import move_systematics

# In `collapsed` each step passes its factorisation to the next. `blocks` stands in for it
# where the model has chosen that solver.
SCHEMES: dict[str, tuple[Step, ...]] = {
    "gibbs": (draw_sky, draw_bandpowers, draw_systematics, draw_crosstalk),
    "collapsed": (move_bandpowers, move_systematics, draw_sky),
    "blocks": (move_blocks, move_systematics, draw_sky),
    "map": (),
}

UPDATES: dict[Step, str] = {
    draw_sky: "sky",
    draw_bandpowers: "bandpower",
    move_bandpowers: "bandpower",
    move_blocks: "bandpower",
    draw_systematics: "systematics",
    move_systematics: "systematics",
    draw_crosstalk: "crosstalk",
}


def choose_steps(scheme: str, held: list[str]) -> list[Step]:
    """Return the steps of a scheme, without those that would change something held fixed."""
    if scheme == "collapsed" and "sky" in held:
        scheme = "gibbs"  # A sky that is given cannot be integrated out.
    return [step for step in SCHEMES[scheme] if UPDATES[step] not in held]
