import pytest
from support.gripping import MISCALIBRATION, WholeRig

from kvil_ros.sim.on_table import prepared_trial


@pytest.fixture
def ready():
    """Makes a rig that has seen its cell. `cell` has further arguments of the trial."""
    trials = []

    def ready(task="place", bottle=False, sensor=True, cell=None, **settings):
        trials.append(prepared_trial(task, 1, obstacle=bottle, miscalibration=MISCALIBRATION, **cell or {}))
        rig = WholeRig(trials[-1], sensor=sensor, period=200, prove_setup=False, **{"survey_steps": 600} | settings)
        rig.run(0.1)
        return rig

    yield ready
    for trial in trials:
        trial.close()
