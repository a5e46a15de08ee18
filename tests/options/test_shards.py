import pytest

from dkiscale.options import cohort


@pytest.fixture
def share(monkeypatch):
    def parse(text, **variables):
        for name in cohort._TASK_VARIABLES:
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        return cohort._share(text)

    return parse


@pytest.mark.parametrize("first", [0, 1])
def test_an_array_covers_every_shard_wherever_it_starts(share, first):
    shards = [share("task/3", SLURM_ARRAY_TASK_ID=first + step) for step in range(3)]
    assert sorted(shards) == ["1/3", "2/3", "3/3"]
    assert share("task/100", SLURM_ARRAY_TASK_ID=2) == "2/100"


@pytest.mark.parametrize(
    ("text", "variables", "cause"),
    [
        ("task/3", {}, "not a task of a job array"),
        ("task/3", {"LSB_JOBINDEX": 0}, "not a task of a job array"),
        ("task/3", {"SGE_TASK_ID": "undefined"}, "not a task of a job array"),
        ("task/3", {"PBS_ARRAY_INDEX": 4}, "task 4"),
        ("task/0", {"PBS_ARRAY_INDEX": 0}, "from 1 to N"),
    ],
)
def test_a_task_that_has_no_shard_is_refused(share, text, variables, cause):
    with pytest.raises(ValueError, match=cause):
        share(text, **variables)
