"""The statsmodels contract. Each kind of results subclasses ``ModelContract``."""

import copy
import csv
import io
import pickle
import pickletools
import re
import xml.dom.minidom

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm
from linearmodels.panel.data import PanelData
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.base.model import Model, Results
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import sm_spatial as sms
from tests.support import quiet

HOSTILE = "=a<b>&c_d^e,f"
INPUT_TESTS = (
    "test_frames_as_users_have_them",
    "test_numbers_as_text_are_reported",
    "test_formula_shortcut_sees_the_callers_names",
    "test_terms_that_mean_something_else_warn",
    "test_a_no_data_code_is_named",
    "test_a_subclass_can_be_copied",
    "test_subset_eval_env_and_missing",
)


def same_values(left, right, rtol=1e-9):
    assert_allclose(
        np.asarray(left, float), np.asarray(right, float), rtol=rtol, atol=rtol / 100
    )


class ModelContract:
    """Give a small, quick, warning-free problem; ``fit`` must be repeatable.

    ``formula`` names plain columns, among them ``regressor`` on the right. ``data`` has a
    RangeIndex, text ids in ``entity``, and whole years in ``time`` (None for a
    cross-section).
    """

    model_class = None
    formula = None
    regressor = None
    entity = "state"
    time = "year"
    bayesian = False
    has_likelihood = False
    predicts_intervals = True
    reads_input = True
    # A model in continuous time gives other numbers when the years are further apart.
    counts_periods = True
    # How far an optimiser's answer may move when the data change in the last digit.
    rtol = 1e-8

    def __init_subclass__(cls):
        """What tests only the reading of input runs for one kind of fit a model."""
        for name in INPUT_TESTS:
            own = vars(ModelContract)[name] if cls.reads_input else None
            setattr(cls, name, own)

    def data(self):
        raise NotImplementedError

    def options(self):
        """Keywords of the model, other than entity and time."""
        return {}

    def fit(self, model):
        return model.fit()

    def keys(self):
        return {"entity": self.entity} | ({"time": self.time} if self.time else {})

    def refit(self, data=None, formula=None, keys=None, **extra):
        options = {**(self.keys() if keys is None else keys), **self.options(), **extra}
        data = self.data() if data is None else data
        return self.fit(
            self.model_class.from_formula(formula or self.formula, data, **options)
        )

    def with_regressor(self, code):
        left, right = self.formula.split("~")
        terms = [term.strip() for term in right.split("+")]
        return f"{left}~ " + " + ".join(
            code if t == self.regressor else t for t in terms
        )

    @pytest.fixture
    def res(self):
        cls = type(self)
        if "_shared_results" not in vars(cls):
            cls._shared_results = self.refit()
        return cls._shared_results

    def test_families(self, res):
        assert isinstance(res, ResultsWrapper)
        assert isinstance(res._results, Results)
        assert isinstance(res.model, Model)
        assert getattr(sms, type(res._results).__name__) is type(res._results)

    def test_parameters_are_labelled(self, res):
        names = res.params.index
        assert names.is_unique
        assert np.isfinite(res.params).all()
        for other in (
            res.bse,
            res.tvalues,
            res.pvalues,
            res.cov_params(),
            res.conf_int(),
        ):
            assert_index_equal(other.index, names)
        same_values(res.bse**2, np.diag(res.cov_params()))
        same_values(res.cov_params(), res.cov_params().T)
        assert list(res.conf_int().columns) == [0, 1]

    def test_intervals_and_tidy_frame(self, res):
        wide, narrow = res.conf_int(0.01).dropna(), res.conf_int(alpha=0.2).dropna()
        assert (wide[0] <= narrow[0]).all()
        assert (narrow[1] <= wide[1]).all()
        assert (narrow[1] < wide[1]).any()
        tidy = res.summary_frame(0.2)
        same_values(tidy["estimate"], res.params)
        same_values(tidy[["lower", "upper"]], res.conf_int(0.2))
        with pytest.raises(ValueError, match="alpha"):
            res.conf_int(95)

    def test_string_constraints(self, res):
        a, b = res.bse.index[res.bse > 0][:2]
        if self.bayesian:
            assert res.pvalues.isna().all()
            assert "P>" not in str(res.summary())
            for test in (res.t_test, res.wald_test, res.f_test):
                with pytest.raises(TypeError, match="p-values"):
                    test(f"{a} = 0")
            return
        cov = res.cov_params()
        variance = cov.loc[a, a] + cov.loc[b, b] - 2 * cov.loc[a, b]
        z = (res.params[a] - res.params[b]) / np.sqrt(variance)
        same_values(np.squeeze(res.t_test(f"{a} = {b}").tvalue), z)
        same_values(res.wald_test(f"{a} = {b}").statistic, z**2)
        same_values(res.f_test(f"{a} = {b}").fvalue, z**2)
        same_values(res.pvalues[a], 2 * stats.norm.sf(abs(res.params[a] / res.bse[a])))
        name = next(name for name in res.params.index if self.regressor in name)
        same_values(
            res.wald_test_terms().table.loc[name, "statistic"], res.tvalues[name] ** 2
        )

    def test_likelihood(self, res):
        assert hasattr(res, "llf") == self.has_likelihood
        if self.has_likelihood:
            count = (res.aic + 2 * res.llf) / 2
            same_values(count, round(count))
            same_values(res.bic, -2 * res.llf + count * np.log(res.nobs))

    def test_rows_keep_their_own_labels(self, res):
        data = self.data()
        shuffled = data.sample(frac=1, random_state=0).rename(index=lambda i: f"row{i}")
        other = self.refit(shuffled)
        same_values(other.params, res.params, self.rtol)
        labels = [f"row{i}" for i in res.resid.index]
        same_values(other.resid.loc[labels], res.resid, 100 * self.rtol)
        assert_index_equal(other.fittedvalues.index, other.resid.index)
        observed = data.loc[res.resid.index, res.model.endog_names]
        same_values(res.fittedvalues + res.resid, observed)
        same_values(res.predict(), res.fittedvalues)

    def test_predict_replays_stateful_transforms(self):
        data, x = self.data(), self.regressor
        mean = data[x].mean()
        stateful = self.refit(data, self.with_regressor(f"center({x})"))
        by_hand = self.refit(data.assign(**{x: data[x] - mean}))
        new = data.assign(**{x: 1.1 * data[x] + 0.5}).sample(frac=1, random_state=1)
        predicted = stateful.predict(new)
        assert_index_equal(predicted.index, new.index)
        assert np.isfinite(np.asarray(predicted)).any()
        same_values(
            predicted,
            by_hand.predict(new.assign(**{x: new[x] - mean})),
            100 * self.rtol,
        )
        assert not np.allclose(
            predicted, stateful.predict(data).loc[new.index], equal_nan=True
        )

    def test_summary_formats(self, res):
        summary = res.summary()
        for name in res.params.index:
            assert name in summary.as_text()
        assert max(map(len, summary.as_text().splitlines())) <= 100
        assert res._repr_html_() == summary.as_html()
        assert summary.as_latex().count(r"\begin{tabular}") == len(summary.tables)
        assert res.summary(alpha=0.2).as_text() != summary.as_text()

    def test_users_names_stay_text(self):
        data = self.data().rename(columns={self.regressor: HOSTILE})
        summary = self.refit(data, self.with_regressor(f"Q('{HOSTILE}')")).summary(
            title="=1+1"
        )
        page = xml.dom.minidom.parseString(f"<p>{summary.as_html()}</p>")
        cells = [cell.firstChild for cell in page.getElementsByTagName("th")]
        assert any(cell is not None and HOSTILE in cell.data for cell in cells)
        assert (
            r"a\textless{}b\textgreater{}\&c\_d\textasciicircum{}e"
            in summary.as_latex()
        )
        cells = [
            cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row
        ]
        assert any(HOSTILE in cell for cell in cells)
        assert not any(cell.startswith("=") for cell in cells)

    def test_beside_ols(self, res):
        data = self.data()
        response = self.formula.split("~")[0].split("+")[0]
        ols = sm.OLS.from_formula(f"{response} ~ {self.regressor}", data).fit()
        table = summary_col([ols, res], stars=True, float_format="%.5f").as_text()
        assert f"{res.params.iloc[0]:.5f}" in table
        gazer = Stargazer([ols, res])
        assert f"{res.params.iloc[0]:.3f}" in gazer.render_html()
        assert f"{res.params.iloc[0]:.3f}" in gazer.render_latex()

    def test_saved_results_need_nothing_of_the_caller(self, tmp_path):
        def squash(values):
            return np.arcsinh(values) * factor

        factor, data = 2.0, self.data()
        formula = self.with_regressor(f"center(squash({self.regressor}))")
        res = self.fit(
            self.model_class.from_formula(
                formula, data, **self.keys(), **self.options()
            )
        )
        expected = res.predict(data)
        new = data.copy()
        data[self.regressor] = 0.0
        res.save(tmp_path / "saved")
        factor = 3.0
        loaded = sm.load(tmp_path / "saved")
        assert loaded.summary().as_text() == res.summary().as_text()
        same_values(loaded.predict(new), expected)

    def test_saved_results_name_nothing_private(self, res):
        content = pickle.dumps(res, protocol=2)
        _, (_, state), additions = res.__reduce__()
        assert additions is None
        inner = pickle.dumps(pickle.loads(state["content"]), protocol=2)
        named = {
            arg
            for stream in (content, inner)
            for op, arg, _ in pickletools.genops(stream)
            if op.name == "GLOBAL"
        }
        plain = ("numpy", "_codecs", "__builtin__")
        assert {name for name in named if not name.startswith(plain)} == {
            "sm_spatial restore"
        }
        loaded = pickle.loads(content)
        assert_series_equal(loaded.params, res.params)
        assert_frame_equal(loaded.conf_int(), res.conf_int())
        assert_frame_equal(pd.DataFrame(loaded.resid), pd.DataFrame(res.resid))

    def test_remove_data(self, res):
        whole, data = pickle.dumps(res), self.data()
        small = pickle.loads(whole)
        small.remove_data()
        content = pickle.dumps(small)
        assert len(content) < len(whole)
        for column in (
            self.regressor,
            self.formula.split("~")[0].split("+")[0].strip(),
        ):
            values = data[column].dropna().to_numpy(float)
            assert np.mean([value.tobytes() in whole for value in values]) > 0.5
            assert np.mean([value.tobytes() in content for value in values]) < 0.02
        small = pickle.loads(content)
        assert small.resid is None
        assert small.model.endog is None
        assert small.summary(0.1).as_text() == res.summary(0.1).as_text()
        assert res.resid is not None

    @pytest.mark.parametrize(
        "form",
        [
            *(
                "nullable",
                "arrow",
                "categorical",
                "index",
                "geo",
                "unused",
                "non-ascii",
                "polars",
            ),
            *(
                "text-years",
                "float-years",
                "dates",
                "periods",
                "five-years",
                "panel-data",
            ),
        ],
    )
    def test_frames_as_users_have_them(self, res, form):
        data, keys, formula = self.data(), None, None
        entity, time = self.entity, self.time
        if time is None and form.endswith(("years", "dates", "periods", "data")):
            pytest.skip("a cross-section has no time")
        if form == "nullable":
            data = data.convert_dtypes()
        elif form == "arrow":
            data = data.convert_dtypes(dtype_backend="pyarrow")
        elif form == "categorical":
            levels = ["unused", *data[entity].unique()[::-1]]
            data[entity] = pd.Categorical(data[entity], levels)
        elif form == "index":
            data, keys = data.set_index(list(self.keys().values())), {}
        elif form == "geo":
            data = geopandas.GeoDataFrame(
                data, geometry=geopandas.points_from_xy(data.index, data.index)
            )
        elif form == "polars":
            data = polars.from_pandas(data)
        elif form == "unused":
            data = data.assign(
                empty=None, lists=[[i] for i in data.index], L="x", W=np.inf
            )
        elif form == "non-ascii":
            data = data.rename(columns={self.regressor: "µ_größe"})
            formula = self.with_regressor("µ_größe")
        elif form == "panel-data":
            data, keys = (
                PanelData(data.set_index([entity, time]).select_dtypes("number")),
                {},
            )
        elif form == "five-years":
            if not self.counts_periods:
                pytest.skip("the spacing is part of this model")
            data[time] *= 5
        else:
            data[time] = {
                "text-years": data[time].astype(str),
                "float-years": data[time].astype(float),
                "dates": pd.to_datetime(data[time].astype(str) + "-12-31"),
                "periods": pd.PeriodIndex(data[time].astype(str), freq="Y"),
            }[form]
        other = self.refit(data, formula, keys)
        same_values(other.params, res.params, self.rtol)
        assert len(pickle.loads(pickle.dumps(other)).summary().tables) == len(
            res.summary().tables
        )

    def test_numbers_as_text_are_reported(self):
        data = self.data()
        data[self.regressor] = data[self.regressor].map(
            lambda v: f"{v:.3f}".replace(".", ",")
        )
        data.loc[3, self.regressor] = ":"
        with pytest.raises(
            TypeError, match=f"'{self.regressor}' holds numbers as text"
        ):
            self.refit(data)

    def test_array_constructor(self, res):
        data = self.data()
        left, right = (
            [n.strip() for n in side.split("+")] for side in self.formula.split("~")
        )
        keys = {role: data[name].to_numpy() for role, name in self.keys().items()}
        exog = sm.add_constant(data[right].to_numpy())
        model = self.model_class(
            data[left].to_numpy().squeeze(), exog, **keys, **self.options()
        )
        same_values(self.fit(model).params, res.params, self.rtol)

    def test_subset_eval_env_and_missing(self, res):
        data, x = self.data(), self.regressor
        padded = pd.concat([data, data.head(3).assign(**{x: 9.0})], ignore_index=True)
        other = self.refit(
            padded,
            self.with_regressor(f"same({x})"),
            subset=padded.index < len(data),
            eval_env={"same": lambda values: values},
        )
        same_values(other.params, res.params, self.rtol)
        data.loc[5, x] = np.nan
        with pytest.raises(
            ValueError, match=f"'{x}' is missing for unit '{data.loc[5, self.entity]}'"
        ):
            self.refit(data, missing="raise")

    def test_formula_shortcut_sees_the_callers_names(self, res):
        def same(values):
            return values

        name = re.sub(
            r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])",
            "_",
            self.model_class.__name__,
        )
        model = getattr(sms.formula, name.lower())(
            self.with_regressor(f"same({self.regressor})"),
            self.data(),
            **self.keys(),
            **self.options(),
        )
        same_values(self.fit(model).params, res.params, self.rtol)

    def test_the_response_is_refused_on_the_right(self):
        response = self.formula.split("~")[0].split("+")[0].strip()
        with pytest.raises(ValueError, match="response on the right"):
            self.refit(formula=f"{self.formula} + I({response} ** 2)")

    def test_predict_warns_of_whole_column_statistics(self):
        x = self.regressor
        res = self.refit(formula=self.with_regressor(f"I({x} - {x}.mean())"))
        with pytest.warns(sms.SpecificationWarning, match="depends on the other rows"):
            res.predict(self.data())

    def test_no_option_is_ignored(self, res):
        with pytest.raises(TypeError, match="no_such_option"):
            self.refit(no_such_option=1)
        with pytest.raises(TypeError, match="no_such_option"):
            res.model.fit(no_such_option=1)

    def test_remove_data_leaves_no_frame_that_the_formula_read(self):
        data, x = self.data(), self.regressor
        data["private"] = np.random.default_rng(1).random(len(data))
        whole = pd.concat([data, data.head(3)])
        formula = self.with_regressor(f"I({x} / whole.{x}.std())")
        res, file = self.refit(data, formula, eval_env={"whole": whole}), io.BytesIO()
        res.save(file, remove_data=True)
        assert not any(v.tobytes() in file.getvalue() for v in data.private.to_numpy())

    def test_a_subclass_can_be_copied(self, res):
        class Mine(self.model_class):
            pass

        model = Mine.from_formula(
            self.formula, self.data(), **self.keys(), **self.options()
        )
        twin = copy.deepcopy(self.fit(model))
        assert type(twin.model) is Mine
        same_values(twin.params, res.params)

    def test_summary_takes_statsmodels_names(self, res):
        names = [f"p<{i}>" for i in range(len(res.params))]
        for summarize in (res.summary, res.summary2):
            summary = summarize(yname="Jobs", xname=names, title="Table 1", alpha=0.1)
            assert all(word in str(summary) for word in ["Jobs", "Table 1", *names])
            assert "p<0>" not in summary.as_html() + summary.as_latex()
            with pytest.raises(ValueError, match=f"each of the {len(names)} param"):
                summarize(xname=names[1:])
        table = res.summary2(alpha=0.1).tables[1]
        same_values(table[["Coef.", "[0.05"]], np.c_[res.params, res.conf_int(0.1)[0]])

    def test_get_prediction(self, res):
        if not hasattr(res, "prediction_frame"):
            with pytest.raises(NotImplementedError, match="use predict"):
                res.get_prediction()
        elif self.predicts_intervals:
            new = self.data().head(4)
            same_values(
                res.get_prediction(new).summary_frame(0.2)[
                    ["mean", "obs_ci_lower", "obs_ci_upper"]
                ],
                res.prediction_frame(new, alpha=0.2)[["estimate", "lower", "upper"]],
            )

    def test_stargazer_gives_no_stars_without_a_pvalue(self, res):
        for name in res.params.index[res.pvalues.isna()]:
            gazer = Stargazer([res])
            gazer.covariate_order([name])
            gazer.show_notes = False
            assert "*" not in gazer.render_html().replace(name, "")

    def test_terms_that_mean_something_else_warn(self):
        x, data = self.regressor, self.data()
        options = self.keys() | self.options()
        for code, hint in (
            (f"{x}**2", r"I\("),
            (f"I({x} + {x}.shift(1).fillna(0) / 99)", r"L\("),
        ):
            with pytest.warns(sms.SpecificationWarning, match=hint):
                model = self.model_class.from_formula(
                    self.with_regressor(code), data, **options
                )
        with quiet():
            assert "order of the rows" in " ".join(
                str(self.fit(model).summary()).split()
            )

    def test_a_no_data_code_is_named(self):
        response = self.formula.split("~")[0].split("+")[0].strip()
        for name in (response, self.regressor):
            data = self.data().astype({name: float})
            data.loc[5, name] = 1e300
            with pytest.raises(
                ValueError, match=f"'{name}' is of the size 1e"
            ) as caught:
                self.refit(data)
            assert caught.value.units == [data.loc[5, self.entity]]

    def test_disp_is_accepted_when_false(self, res):
        with quiet():
            assert res.model.fit(disp=0).nobs == res.nobs
        with pytest.raises(ValueError, match="disp must be false"):
            res.model.fit(disp=True)

    def test_fit_statistics(self, res):
        figures, text = res.fit_statistics, res.summary().as_text()
        assert figures.dtype == float
        assert figures.index.is_unique
        assert figures["No. observations"] == res.nobs
        assert len(figures) > 2
        shown = re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", text)
        rounding = [0.05 if re.search(r"\.\d$", number) else 5e-3 for number in shown]
        for label, value in figures.dropna().items():
            assert np.isclose(np.array(shown, float), value, 1e-3, rounding).any(), (
                label
            )
        small = pickle.loads(pickle.dumps(res))
        small.remove_data()
        assert_series_equal(small.fit_statistics, figures)

    def test_callers_objects_are_unchanged(self):
        data = self.data().sample(frac=1, random_state=2)
        before = data.copy(deep=True)
        res = self.refit(data)
        res.predict(data)
        assert_frame_equal(data, before)
