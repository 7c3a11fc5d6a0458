"""The catalogue against closed forms and published figures."""

import closed_forms
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx

import cepi
from cepi import age, exp, models, where


def rate(low, high):
    """Spread evenly in the logarithm."""
    return st.floats(np.log(low), np.log(high)).map(lambda value: float(np.exp(value)))


def bump(height, start):
    return where(age > start, height * (age - start) ** 2 * exp(-0.1 * (age - start)), 0)


SPITR, SQIR, SIQRI = models.spitr(), models.sqir(), models.siqri()
_CONTACT, _TREATMENT = SIQRI.parameters(contact=0.008, treatment=0.008)
SIQRI = SIQRI.replace(beta=bump(_CONTACT, 5), phi=bump(_TREATMENT, 10))


def check(model, r0, free, endemic):
    assume(abs(r0 - 1) > 1e-4)
    assert cepi.r0(model) == approx(r0, rel=1e-12)
    assert dict(cepi.disease_free(model)) == approx(free, rel=1e-12, abs=0)
    found = cepi.endemic(model)
    assert found is None if endemic is None else dict(found) == approx(endemic, rel=1e-9, abs=0)
    result = cepi.stability(cepi.disease_free(model), 1)
    assert np.sign(result.roots[0].real) == np.sign(r0 - 1)
    assert result.stable is (r0 < 1)
    return found


@settings(max_examples=40)
@given(
    st.fixed_dictionaries({
        "Lambda": rate(1e-2, 1e6), "beta": rate(1e-6, 1), "mu": rate(1e-4, 1), "alpha": rate(1e-3, 10),
        "epsilon": st.floats(0, 0.999), "sigma": rate(0.01, 30), "delta": rate(0.01, 10), "delta2": rate(0.01, 10),
        "eta": rate(0.01, 1), "k": rate(0.01, 10), "tau": rate(0.1, 10), "a": rate(0.05, 3),
    })
)  # fmt: skip
def test_spitr_equals_its_closed_forms(values):
    endemic = check(SPITR.replace(**values), *closed_forms.spitr(**values))
    assert endemic is None or cepi.stability(endemic, 1).stable  # A theorem, for any delays.


@settings(max_examples=40)
@given(
    st.fixed_dictionaries({
        "b": rate(1e-3, 1e3), "mu": rate(1e-3, 0.1), "beta": rate(1e-2, 1e3), "gamma": rate(1, 200),
        "sigma": st.floats(0.01, 0.99), "q": rate(1, 1e3), "delta": rate(0.5, 100), "alpha": rate(0.01, 100),
        "T": rate(0.01, 30), "L": rate(0.05, 2),
    })
)  # fmt: skip
def test_sqir_equals_its_closed_forms(values):
    r0, free, state = closed_forms.sqir(**values)
    endemic = check(SQIR.replace(**values), r0, free, state)
    if endemic is not None:
        roots = cepi.stability(endemic).roots
        roots = np.delete(roots, np.flatnonzero(roots == -values["mu"])[:1])  # That of R.
        assert closed_forms.sqir_characteristic(values, state)(roots).max() < 1e-9


@settings(max_examples=10)
@given(
    st.fixed_dictionaries({
        "A": rate(5e-3, 0.1), "mu": rate(5e-3, 0.05), "v": rate(0.01, 0.5), "delta": rate(0.01, 1),
        "contact": rate(2e-3, 0.03), "treatment": rate(1e-3, 0.02),
    })
)  # fmt: skip
def test_siqri_equals_its_closed_forms(values):
    model, (r0, state, profile) = SIQRI.replace(**values), closed_forms.siqri(**values)
    assume(abs(r0 - 1) > 1e-2)
    assert cepi.r0(model) == approx(r0, rel=1e-10)
    assert np.sign(cepi.stability(cepi.disease_free(model), 1).roots[0].real) == np.sign(r0 - 1)
    found = cepi.endemic(model)
    assert (found is None) == (state is None)
    if state:
        assert {name: found[name] for name in state} == approx(state, rel=1e-8)
        ages = np.array([0, 0.3, 5, 17, 120])
        assert found["i"](ages) == approx(profile(ages), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("name", "r0", "growth", "endemic"),
    [
        ("si", np.inf, 0.5, {"S": 0, "I": 1}),
        ("sis", 2.5, 0.3, {"I": 0.6}),
        ("sir", 1.98, 0.98, {"S": 1 / 1.98, "I": 0.49 / 1.98}),
        ("sirs", 2.5, 0.3, {"S": 0.4, "I": 0.12, "R": 0.48}),
        ("sirv", 0.594, -0.406, None),
        ("seir", 2.5, 0.129436171969, None),
        ("hiv", 8 / 3, 0.5, {"S": 21.875, "I": 26.0416666667, "A": 8.6805555556}),
        ("anderson", 8 / 3, 0.5, {"S": 100 / 3, "I": 200 / 9}),
        ("lotka_mckendrick", 2.09453106027, 0.026823258726, None),
        ("gurtin_maccamy", 2.09453106027, 0.026823258726, {"P": 9.68305777616, "B": 0.381184371316}),
        ("di_blasio", 2.09453106027, 0.026823258726, {"P": 6.88823500832, "B": 0.232660263226}),
        ("recruitment", 2.09453106027, 0.026823258726, {"P": 8.82452526919, "B": 0.176490505384}),
        ("sinestrari", 2.09453106027, 0.026823258726, {"P": 26.1982106222, "B": 1.08233685592}),
        ("kermack_mckendrick", 3.69209260123, 0.0598329145698, None),
        ("sir_relapse", 1.54094270539, 0.0209383914254, {"S": 0.223004196161, "I": 0.192489833601}),
        ("siq_relapse", 1.2097335925, 0.00673805181183, {"S": 0.400893560981, "Q": 0.0582979053055}),
        ("siqri", 1.2293976373, 0.00978936562766, {"S": 0.310893617969, "Q": 0.0732038228829, "B": 0.01002863026}),
    ],
)
def test_the_defaults(name, r0, growth, endemic):
    model = getattr(models, name)()
    assert cepi.r0(model) == approx(r0, rel=1e-10)
    assert cepi.stability(cepi.disease_free(model), 1).roots[0] == approx(growth, rel=1e-10)
    found = cepi.endemic(model)
    assert found is None if endemic is None else {key: found[key] for key in endemic} == approx(endemic, rel=1e-10)


@pytest.mark.parametrize(
    ("model", "roots"),
    [
        (SQIR.replace(T=0), [-0.0319265768815 + 0.672072231341j, -11.832904542, -43.2750249755 + 17.7464217511j]),
        (SQIR.replace(T=4), [2.02225247269e-05 + 0.67480635027j, -0.888811052067, -0.962160571514 + 1.71740659876j]),
        (SQIR.replace(T=30), [-0.00755268007868 + 0.68916960558j, -0.0590851401276 + 0.589893870015j]),
        (models.sqeir(), [0.00222948142806 + 0.58247883898j, -0.685055871359, -0.727639924278 + 1.38854564926j]),
        (models.mackey_glass(tau=25), [0.0347351822094 + 0.10010423155j, 0.00608981503519 + 0.326718176643j]),
        (models.nicholson(), [0.0311284170286 + 0.152142989407j, -0.0342888004171 + 0.531794892634j]),
        (models.hutchinson(), [0.04320400071 + 0.418421603435j, -0.340187356102 + 1.91964726995j]),
        (models.volterra(), [0.0243979152957 + 0.312718198278j]),
    ],
)
def test_the_rightmost_roots(model, roots):
    result = cepi.stability(cepi.equilibria(model)[-1])
    upper = [root for root in result.roots if root.imag >= 0 and root != -1 / 80]  # R adds that one.
    assert upper[: len(roots)] == approx(roots, rel=1e-10)
    assert result.stable is (roots[0].real < 0)


def test_critical_values():
    assert cepi.threshold(SPITR, "alpha", (0, 1)) == approx(0.2280869181, rel=1e-9)
    assert cepi.threshold(SPITR, "beta", (0, 1)) == approx(0.061888854706, rel=1e-10)
    assert cepi.threshold(models.sirv(), "p", (0, 1)) == approx(1 - 1 / 1.98, rel=1e-13)
    assert cepi.threshold(SIQRI, "delta", (0, 0.4)) == approx(0.030204, abs=5e-7)
