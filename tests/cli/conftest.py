from pathlib import Path

import pytest

MODEL_FILE = """import jaxkf
model = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: p["a"] * x + p["b"], cov=0.1),
    jaxkf.Observation(lambda x, p, t, u: x, cov=0.1),
    jaxkf.Gaussian(5.0, cov=1.0),
)
params = {"a": jaxkf.Free(0.5, -1, 1), "b": jaxkf.Free(1.0)}
"""


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXKF_TRACEBACK", raising=False)
    Path("ar.py").write_text(MODEL_FILE)
    Path("data.csv").write_text("t,y\n0,1\n1,2\n2,1.5\n")
