"""Every model at every node of rho, by dense algebra on orthonormal contrasts."""

import itertools

import numpy as np
from scipy import linalg, special

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(60)
# rho = sin(pi x / 2) crowds the nodes at the ends, where the Jacobian is not smooth.
RHO = np.sin(np.pi * NODES / 2)
PRIOR_OF_RHO = NODE_WEIGHTS * np.pi / 4 * np.cos(np.pi * NODES / 2)


class DensePosterior:
    """``blocks`` are the terms' columns; ``allowed(mask)`` says which models have mass.

    The model prior is uniform. ``g`` is a number or "ebl". With ``groups`` the contrasts are
    those within them, and the intercept means nothing.
    """

    def __init__(
        self, y, blocks, weights, forms, g, allowed=lambda mask: True, groups=None
    ):
        self.y, self.x, self.g = y, np.column_stack(blocks), g
        groups = np.zeros(len(y)) if groups is None else np.asarray(groups)
        self.contrasts = linalg.null_space(1.0 * (np.unique(groups)[:, None] == groups))
        self.df = self.contrasts.shape[1]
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
                    labels = {"name": name, "form": form, "radius": radius}
                    rows.append(
                        row | {k: [v] * len(row["rho"]) for k, v in labels.items()}
                    )
        vars(self).update(
            {key: np.concatenate([row[key] for row in rows]) for key in rows[0]}
        )
        self.mass = special.softmax(self.log_mass)

    def _fits(self, w, form, masks, widths):
        """For each mask, arrays with the nodes of rho on their first axis."""
        q, (n, k) = self.contrasts, self.x.shape
        lag, y, x = q.T @ w @ q, q.T @ self.y, q.T @ self.x
        has_theta, has_rho = (
            form in ("slx", "durbin", "durbin-error"),
            form not in ("slx", "none"),
        )
        centre = lambda v: v.mean(axis=0) + (w @ (v - v.mean(axis=0))).mean(axis=0)  # noqa: E731
        means = np.r_[self.x.mean(axis=0), centre(self.x)]
        rho, prior = (RHO, PRIOR_OF_RHO) if has_rho else (np.zeros(1), np.ones(1))
        a = np.eye(self.df) - rho[:, None, None] * lag
        response = a @ y
        design = np.tile(np.hstack([x, lag @ x]), (len(rho), 1, 1))
        spill = 0 * rho if "error" in form else rho
        if "error" in form:
            design = a @ design
        level = 1 - np.outer(rho - spill, w.sum(axis=1))  # A 1, in the error forms.
        inverse = np.linalg.inv(np.eye(n) - spill[:, None, None] * w)
        both = np.stack([inverse, inverse @ w], axis=1)
        effects = np.stack([np.einsum("rcii->rc", both), both.sum(axis=(2, 3))], 1) / n
        jacobian, total = np.linalg.slogdet(a)[1], (response**2).sum(axis=1)
        for mask in masks:
            held = np.repeat(mask, widths) > 0
            held = np.flatnonzero(np.r_[held, held & has_theta])
            z, d = design[:, :, held], len(held)
            v = np.linalg.inv(z.swapaxes(1, 2) @ z)
            cross = np.einsum("rij,ri->rj", z, response)
            b = np.einsum("rij,rj->ri", v, cross)
            r2 = (cross * b).sum(axis=1) / total
            if self.g == "ebl":
                g = np.maximum(r2 / max(d, 1) / ((1 - r2) / (self.df - d)) - 1, 0)
            else:
                g = np.full(len(rho), self.g)
            s = g / (1 + g)
            left = total * (1 - s * r2)
            slopes, scale = (
                np.zeros((len(rho), 2 * k)),
                np.zeros((len(rho), 2 * k, 2 * k)),
            )
            slopes[:, held] = s[:, None] * b
            scale[:, held[:, None], held] = (s * left / self.df)[:, None, None] * v
            yield {
                "log_mass": np.log(prior)
                + jacobian
                - d / 2 * np.log1p(g)
                - self.df / 2 * np.log(left / (y @ y)),
                "rho": rho,
                "mask": [mask] * len(rho),
                "slopes": slopes,
                "scale": scale,
                "effects": effects,
                "intercept": self.y.mean() - spill * centre(self.y) - slopes @ means,
                "intercept_scale": scale @ means @ means,
                "variance": left / self.df,
                "level_precision": (level**2).sum(axis=1),
                "intercept_cross": -scale @ means,
            }

    def _precision_at_mean(self):
        """|A 1|^2 at each error candidate's mean rho, and N for the others."""
        precision = np.full(len(self.mass), float(len(self.y)))
        for name, (matrix, radius) in self.weights.items():
            for form in ("error", "durbin-error"):
                own = (self.name == name) & (self.form == form)
                if own.any():
                    rho = special.softmax(self.log_mass[own]) @ self.rho[own] / radius
                    precision[own] = ((1 - rho * matrix.sum(axis=1)) ** 2).sum()
        return precision

    def moments(self):
        """Of the intercept, b, and theta for W as given."""
        k = self.x.shape[1]
        units = np.column_stack(
            [np.ones((len(self.mass), 1 + k)), *[1 / self.radius] * k]
        )
        values = np.column_stack([self.intercept, self.slopes]) * units
        scale = np.zeros((len(values), 1 + 2 * k, 1 + 2 * k))
        scale[:, 0, 0] = (
            self.intercept_scale + self.variance / self._precision_at_mean()
        )
        scale[:, 1:, 1:] = self.scale
        scale[:, 0, 1:] = scale[:, 1:, 0] = self.intercept_cross
        within = (
            np.einsum("i,ij,ijk,ik->jk", self.mass, units, scale, units)
            * self.df
            / (self.df - 2)
        )
        mean = self.mass @ values
        return mean, within + (values - mean).T * self.mass @ (values - mean)

    def _cdf(self, point, centres, squares):
        spread = squares > 1e-24
        z = (point - centres) / np.sqrt(np.where(spread, squares, 1))
        return self.mass @ np.where(spread, special.stdtr(self.df, z), point >= 0)

    def intercept_cdf(self, point):
        squares = self.intercept_scale + self.variance / self.level_precision
        return self._cdf(point, self.intercept, squares)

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
