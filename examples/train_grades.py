"""The table example: synthetic readings, a scikit-learn scaler and a small pykan classifier."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import torch
from kan import KAN
from sklearn.preprocessing import StandardScaler

HERE = Path(__file__).parent
GRADES = np.array(["low", "medium", "high"])

rng = np.random.default_rng(0)
z = rng.uniform(-1.7, 1.7, (1000, 3))
grade = np.digitize(z[:, 0] + np.sin(2 * z[:, 1]) - 0.4 * z[:, 2] ** 2, [-1.0, 0.2])
inputs = pd.DataFrame(z * [15, 2000, 0.05] + [340, 101_000, 0.3]).round(3)
inputs.columns = ["temperature", "pressure", "moisture"]
table = inputs.assign(grade=GRADES[grade])
table.insert(0, "batch", [f"B{n:04}" for n in range(len(table))])
table[:600].to_csv(HERE / "grades-train.csv", index=False)
table[600:].to_csv(HERE / "grades-test.csv", index=False)

scaler = StandardScaler().fit(inputs[:600])
joblib.dump(scaler, HERE / "grades-scaler.joblib")
x, y = torch.tensor(scaler.transform(inputs[:600])).float(), torch.tensor(grade[:600])
model = KAN([3, 6, 3], grid=5, grid_range=[-2, 2], auto_save=False).speed()
optimizer = torch.optim.Adam(model.parameters(), 0.02)
for _ in range(300):
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(x), y).backward()
    optimizer.step()
torch.save(model.state_dict(), HERE / "grades.pt")
