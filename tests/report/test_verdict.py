"""The opening sentences, on metrics whose verdict is known."""

import pytest

from t2f_jax.report.verdict import printout, standings, verdict


def table(**methods):
    return {name: dict(zip("uvT", errors, strict=False)) for name, errors in methods.items()}


def said(errors, shares=None, models=("t2f", "t2f_plus"), **more):
    coverage = {"t2f_plus": dict(zip("uvT", shares, strict=False))} if shares else {}
    return " ".join(verdict({"errors": {"later_time": errors}, "coverage": {"later_time": coverage}, **more}, models))


WON = table(t2f=(0.3, 0.3, 0.1), t2f_plus=(0.1, 0.2, 0.6), mean_field=(0.4, 0.4, 0.5), ridge_positions=(0.2, 0.2, 0.7))


def test_the_winner_is_set_beside_the_best_baseline_of_each_quantity():
    text = said(WON)
    assert "best model is t2f_plus. It has a velocity error of 15%, which is 25% below" in text
    assert "the best baseline, linear regression with positions." in text
    assert "temperature error is 20% above that of the best baseline there, the time mean" in text
    assert "No method in this run gives error bars" in text and "whole domain" not in text


@pytest.mark.parametrize(
    ("ours", "words"),
    [
        ((0.25, 0.25), "best of them, t2f, has a velocity error of 25%, which is 25% above"),
        ((0.1999, 0.2), "of 20%, which is the same as"),
        ((0.9, 0.9), "4.5 times"),
    ],
)
def test_a_baseline_that_wins_is_named(ours, words):
    text = said(table(t2f=ours, t2f_plus=(1, 1), mean_field=(0.4, 0.4), ridge=(0.2, 0.2), own_mean=(0.1, 0.1)))
    assert "no model beats the best baseline, linear regression." in text and words in text
    assert "best model is" not in text and "gain" not in text and "temperature" not in text


def test_a_failed_model_does_not_win_and_a_channel_of_zeros_is_left_out():
    errors = table(t2f=(None, None), t2f_plus=(0.1, None), mean_field=(0.2, None))
    assert "t2f_plus. It has a velocity error of 10%, which is 50% below" in said(errors)
    assert "t2f failed" in said(table(t2f=(None, 0.1), mean_field=(0.2, 0.2)), models=["t2f"])
    assert "could not be scored" in said(table(t2f=(None, None), mean_field=(None, None)), models=["t2f"])


def test_the_oracle_is_no_baseline_but_is_shown_beside():
    assert "could know, has a velocity error of 30%." in said(WON | table(own_mean=(0.3, 0.3, 0.3)))
    text = said(WON | table(own_mean=(0.05, 0.05, 0.05)))
    assert "best model is t2f_plus" in text and "has a velocity error of 5%, so the gain may" in text


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        ((0.85, 0.95), "t2f_plus hold: its 90% intervals contain 85 to 95%"),
        ((0.5, 0.5), "are too narrow: its 90% intervals contain 50% of"),
        ((0.7, 0.9), "too narrow in some tests:"),
        ((0.99, 1.0), "wider than they need be:"),
        ((0.7, 0.99), "do not hold"),
        ((None, None), "could not be checked"),
    ],
)
def test_error_bars_are_judged_by_their_worst_case(shares, words):
    assert words in said(WON, shares)


def test_readings_between_frames_are_owned_up_to():
    strict = WON | table(t2f_plus=(0.22, 0.22, 0.6))
    text = said(WON, errors_at_frames={"later_time": strict})
    assert "times only, the velocity error of t2f_plus is 10% above that of linear regression with positions" in text


def test_the_estimator_is_judged_with_its_largest_fleet_and_beside_the_networks():
    errors = {
        "1_vehicle_window": table(estimator=(0.1, 0.1), t2f_plus=(0.125, 0.125), mean_field=(0.2, 0.2)),
        "8_vehicles": table(estimator=(0.3, 0.3), mean_field=(0.2, 0.2)),
        "30_vehicles": table(estimator=(0.1, 0.1), mean_field=(0.2, 0.2), nearest_reading=(0.16, 0.16)),
        "30_vehicles_forecast": table(estimator=(0.2, 0.2), mean_field=(0.2, 0.2)),
    }
    coverage = {row: {"u": 0.6 if "forecast" in row else 0.9} for row in errors}
    text = said(WON, estimator={"errors": errors, "coverage": coverage})
    assert "with 30 vehicles, the best method is the estimator" in text and "baseline, the closest reading" in text
    assert "20% below that of t2f_plus" in text and "estimator are too narrow in some tests" in text


BASELINES = table(mean_field=(0.4, 0.4, 0.3), ridge=(0.35, 0.25, 0.6), ridge_positions=(0.2, 0.2, 0.5))


def test_the_closing_lines_name_the_best_model_first_and_set_each_against_baselines_with_its_inputs():
    ours = table(t2f=(0.3, 0.3, 0.5), t2f_located=(0.1, 0.1, 0.2), t2f_plus=(0.18, 0.18, 0.4))
    errors = ours | BASELINES | table(ridge_patches_positions=(0.15, 0.19, 0.5), own_mean=(0.01, 0.01, 0.01))
    assert printout({"errors": {"later_time": errors}}, list(ours)).splitlines()[-4:] == [
        "On later_time, the best model is t2f_located. It has a velocity error of 10%, which is 41% below that of the "
        "best baseline, linear regression with patches and positions.",
        "t2f_located, from patches and positions, beats every baseline with those inputs in u, v, T.",
        "t2f_plus, from one sensor and positions, beats every baseline with those inputs in u, v, but is no better "
        "than mean_field in T. Baselines that know more do as well or better: ridge_patches_positions in u.",
        "t2f, from patches alone, beats every baseline with those inputs in u, T, but is no better than ridge in v. "
        "Baselines that know more do as well or better: ridge_patches_positions in u and mean_field in T.",
    ]


def test_with_one_sensor_a_network_that_knows_its_position_faces_every_baseline():
    errors = table(t2f_plus=(0.1, None, 0.1)) | BASELINES | table(nearest=(0.05, 0.5, 0.5))
    assert standings(errors, ["t2f_plus"]) == [
        "t2f_plus, from one sensor and positions, beats every baseline with those inputs in T, but is no better than "
        "nearest in u and ridge_positions in v."
    ]
