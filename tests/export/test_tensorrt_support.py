import onnx
import pytest

from dpfm_core.gpu import search
from dpfm_export.search import search_graph
from dpfm_export.support import unsupported


def graph(body, opset=18):
    return onnx.parser.parse_model(
        f'<ir_version: 10, opset_import: ["" : {opset}, "vendor" : 1]>'
        f"g (float[n, n] x, int64[n, 1] i, int64[1] k, bool b) => (y) {{ {body} }}"
    )


FOUR_THOUSAND = "c = Constant <value = int64[1] {4000}> ()"
BRANCH = "g () => (float z) { z = Det(x) }"


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("y = Det(x)", "Det"),
        ("y = vendor.Relu(x)", "vendor.Relu"),
        (f"y = If <then_branch = {BRANCH}, else_branch = {BRANCH}> (b)", "Det"),
        ('y = ScatterND <reduction = "add"> (x, i, x)', "ScatterND with reduction=add"),
        (f"{FOUR_THOUSAND} y, j = TopK(x, c)", "TopK with a k that may exceed 3839"),
        ("y = ReduceSum(x, k)", "ReduceSum with a second input that is not constant"),
        ("y = Slice(x, k, k, k)", "Slice with axes that are not constant"),
        ("y = Clip(i)", "Clip on int64"),
        ("y = Cast <to = 11> (x)", "Cast on double"),
        ("y, mean = LayerNormalization(x, x)", "LayerNormalization with several outputs"),
    ],
)
def test_each_kind_of_limit_is_found(body, problem):
    assert unsupported(graph(body)) == [problem]


def test_the_allowed_forms_pass():
    body = "c = Constant <value = int64[1] {1}> () s = ScatterND(x, i, x) y, j = TopK(s, c)"
    assert unsupported(graph(body)) == []
    assert unsupported(graph("y = Relu(x)", opset=8)) == ["opset 8"]


def test_the_shipped_search_graph_is_current_and_suits_tensorrt():
    onnx.checker.check_model(search_graph(), full_check=True)
    assert onnx.load(search.GRAPH) == search_graph()
    assert unsupported(search_graph()) == []
