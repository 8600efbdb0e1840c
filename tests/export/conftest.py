import pytest

from tests.support import databases


@pytest.fixture(scope="package")
def in_postgres():
    with databases.postgres_server() as run:
        yield run


@pytest.fixture(params=["duckdb", "sqlite", "postgres", "onnx", "formula"])
def export(request, tmp_path):
    """Return a function from a model to its export's function of a frame. That gives a regressor's
    predictions, or the probabilities of a classifier's last class."""

    def exported(model):
        if request.param == "formula":
            exec(model.formula(full=True), names := {})
            run = names.get("predict_proba", names["predict"])
            return lambda X: run(X).reshape(len(X), -1)[:, -1]
        if request.param == "onnx":
            model.to_onnx(tmp_path / "model.onnx")
            session = databases.onnx_session(tmp_path / "model.onnx")
            return lambda X: databases.in_session(session, X)[-1].reshape(len(X), -1)[:, -1]
        query, name = model.to_sql("t", request.param), f"in_{request.param}"
        run = getattr(databases, name, None) or request.getfixturevalue(name)
        return lambda X: run(query, "t", X).iloc[:, -1].to_numpy(float)

    exported.name = request.param
    return exported
