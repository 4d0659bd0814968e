import pytest

from t2f_jax.core import messages
from t2f_jax.core.errors import UserError


def refuse(message):
    raise UserError(message)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Give --config.data.frame_dt=STEP, in seconds.", "Give frame_dt=STEP, in seconds."),
        ("Give --config.data.variables=u=NAME,v=NAME.", 'Give variables="u=NAME,v=NAME".'),
        ("Try --track_units='time=days since 1899-12-30' if so", 'Try units="time=days since 1899-12-30" if so'),
        ("(--track_units=time=UNIT) or --track_date_order sets it", '(units="time=UNIT") or `date_order` sets it'),
        ("Set --config.samples.patch=1.", 'Set overrides={"samples.patch": 1}.'),
        ("logs/a--b.csv is empty. Check --input.", "logs/a--b.csv is empty. Check `source`."),
    ],
)
def test_python_callers_read_keywords_and_the_command_line_flags(flags, keywords):
    with pytest.raises(UserError) as caught:
        messages.public(refuse)(flags)
    assert str(caught.value) == keywords
    with messages.command_line(), pytest.raises(UserError) as caught:
        messages.public(refuse)(flags)
    assert str(caught.value) == flags
