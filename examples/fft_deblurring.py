"""Deblur a field of stars. The blur is two FFTs, and its matrix is never formed. Writes deblurring.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq
from scipy.sparse.linalg import LinearOperator

import geopg_cvx

side, width = 64, 1.5
transfer = np.exp(-2 * (np.pi * width) ** 2 * (fftfreq(side)[:, None] ** 2 + rfftfreq(side) ** 2))


def blur(image):
    return irfft2(transfer * rfft2(image.reshape(side, side))).ravel()


# A symmetric kernel makes the blur its own adjoint.
operator = LinearOperator((side**2, side**2), matvec=blur, rmatvec=blur, dtype=float)

rng = np.random.default_rng(0)
stars = np.zeros(side**2)
stars[rng.choice(side**2, 60, replace=False)] = rng.uniform(0.5, 1.0, 60)
photo = blur(stars) + 1e-3 * rng.standard_normal(side**2)

x = cp.Variable(side**2, nonneg=True)
misfit = cp.sum_squares(geopg_cvx.linear_map(operator) @ x - photo)
problem = cp.Problem(cp.Minimize(misfit + 1e-3 * cp.norm1(x)))
problem.solve(method="geopg")

before, after = (np.linalg.norm(image - stars) / np.linalg.norm(stars) for image in (photo, x.value))
print(f"{problem.status}: the error falls from {before:.0%} to {after:.0%}")

figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for panel, (title, image) in zip(panels, {"stars": stars, "photo": photo, "restored": x.value}.items()):
    panel.imshow(image.reshape(side, side), cmap="gray")
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("deblurring.png")
