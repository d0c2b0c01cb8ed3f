"""Every model at every node of rho, by dense algebra on orthonormal contrasts."""

import itertools

import numpy as np
from scipy import linalg, special, stats

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(60)
# rho = sin(pi x / 2) crowds the nodes at the ends, where the Jacobian is not smooth.
RHO = np.sin(np.pi * NODES / 2)
PRIOR_OF_RHO = NODE_WEIGHTS * np.pi / 4 * np.cos(np.pi * NODES / 2)


class DensePosterior:
    """``blocks`` are the terms' columns; ``allowed(mask)`` says which models have mass.

    The model prior is uniform. ``g`` is a number or "ebl".
    """

    def __init__(self, y, blocks, weights, forms, g, allowed=lambda mask: True):
        self.y, self.x, self.g = y, np.column_stack(blocks), g
        self.contrasts = linalg.null_space(np.ones((1, len(y))))
        widths = [np.reshape(block, (len(y), -1)).shape[1] for block in blocks]
        masks = list(filter(allowed, itertools.product([0, 1], repeat=len(blocks))))
        rows, self.weights = [], {}
        for name, w in weights.items():
            matrix = np.zeros((len(y), len(y))) if w is None else w.sparse.toarray()
            radius = np.abs(np.linalg.eigvals(matrix)).max() or 1.0
            self.weights[name] = matrix, radius
            for form in ["none"] if w is None else forms:
                share = 1 if w is None else 1 / len(forms)
                for row in self._fits(matrix / radius, form, masks, widths):
                    row["log_mass"] += np.log(share)
                    rows.append(row | {"name": name, "form": form, "radius": radius})
        vars(self).update(
            {key: np.array([row[key] for row in rows]) for key in rows[0]}
        )
        self.mass = special.softmax(self.log_mass)

    def _fits(self, w, form, masks, widths):
        q, (n, k) = self.contrasts, self.x.shape
        lag, y, x = q.T @ w @ q, q.T @ self.y, q.T @ self.x
        has_theta, has_rho = (
            form in ("slx", "durbin", "durbin-error"),
            form not in ("slx", "none"),
        )
        centre = lambda v: v.mean(axis=0) + (w @ (v - v.mean(axis=0))).mean(axis=0)  # noqa: E731
        means = np.r_[self.x.mean(axis=0), centre(self.x)]
        for rho, prior in zip(RHO, PRIOR_OF_RHO, strict=True) if has_rho else [(0, 1)]:
            a = np.eye(n - 1) - rho * lag
            response, design = a @ y, np.hstack([x, lag @ x])
            spill = 0 if "error" in form else rho
            if "error" in form:
                design = a @ design
            inverse = np.linalg.inv(np.eye(n) - spill * w)
            effects = [
                [f(m) / n for m in (inverse, inverse @ w)] for f in (np.trace, np.sum)
            ]
            jacobian, total = np.linalg.slogdet(a)[1], response @ response
            for mask in masks:
                held = np.repeat(mask, widths) > 0
                held = np.r_[held, held & has_theta]
                z, d = design[:, held], held.sum()
                v = np.linalg.inv(z.T @ z)
                b = v @ z.T @ response
                r2, g = response @ z @ b / total, self.g
                if g == "ebl":
                    g = max(r2 / d / ((1 - r2) / (n - 1 - d)) - 1, 0) if d else 0
                s = g / (1 + g)
                left = total * (1 - s * r2)
                slopes, scale = np.zeros(2 * k), np.zeros((2 * k, 2 * k))
                slopes[held], scale[np.ix_(held, held)] = s * b, s * left / (n - 1) * v
                yield {
                    "log_mass": np.log(prior)
                    + jacobian
                    - d / 2 * np.log1p(g)
                    - (n - 1) / 2 * np.log(left / (y @ y)),
                    "rho": rho,
                    "mask": mask,
                    "slopes": slopes,
                    "scale": scale,
                    "effects": effects,
                    "intercept": self.y.mean()
                    - spill * centre(self.y)
                    - means @ slopes,
                    "intercept_scale": means @ scale @ means + left / (n - 1) / n,
                    "intercept_cross": -scale @ means,
                }

    def moments(self):
        """Of the intercept, b, and theta for W as given."""
        n, k = self.x.shape
        units = np.column_stack(
            [np.ones((len(self.mass), 1 + k)), *[1 / self.radius] * k]
        )
        values = np.column_stack([self.intercept, self.slopes]) * units
        scale = np.zeros((len(values), 1 + 2 * k, 1 + 2 * k))
        scale[:, 0, 0], scale[:, 1:, 1:] = self.intercept_scale, self.scale
        scale[:, 0, 1:] = scale[:, 1:, 0] = self.intercept_cross
        within = (
            np.einsum("i,ij,ijk,ik->jk", self.mass, units, scale, units)
            * (n - 1)
            / (n - 3)
        )
        mean = self.mass @ values
        return mean, within + (values - mean).T * self.mass @ (values - mean)

    def _cdf(self, point, centres, squares):
        law = stats.t(len(self.y) - 1)
        spread = squares > 1e-24
        z = (point - centres) / np.sqrt(np.where(spread, squares, 1))
        return self.mass @ np.where(spread, law.cdf(z), point >= 0)

    def intercept_cdf(self, point):
        return self._cdf(point, self.intercept, self.intercept_scale)

    def effect_cdf(self, point, column, effect):
        direct, total = self.effects[:, 0], self.effects[:, 1]
        factors = {"direct": direct, "indirect": total - direct, "total": total}[effect]
        pair = [column, column + self.x.shape[1]]
        squares = np.einsum(
            "ij,ijk,ik->i", factors, self.scale[:, pair][:, :, pair], factors
        )
        return self._cdf(point, (factors * self.slopes[:, pair]).sum(axis=1), squares)

    def candidates(self):
        """Each candidate's probability, and its residuals as a function of y and x."""
        k, y_mean, x_mean = self.x.shape[1], self.y.mean(), self.x.mean(axis=0)
        for name, form in dict.fromkeys(zip(self.name, self.form, strict=True)):
            own = (self.name == name) & (self.form == form)
            mass = special.softmax(self.log_mass[own])
            a, slopes, rho = (
                mass @ v[own] for v in (self.intercept, self.slopes, self.rho)
            )

            def resid(
                y, x, matrix=None, name=name, form=form, a=a, slopes=slopes, rho=rho
            ):
                fitted, radius = self.weights[name]
                w = (fitted if matrix is None else matrix) / radius
                gap = y - a - x @ slopes[:k] - (x_mean + w @ (x - x_mean)) @ slopes[k:]
                return gap - rho * (
                    w @ gap if "error" in form else y_mean + w @ (y - y_mean)
                )

            yield name, self.mass[own].sum(), resid
