"""The ONNX operators that TensorRT parses, by the types it takes for each.

After the support table of onnx-tensorrt for TensorRT 10.15, up to the opset that we export.
"""

OPSETS = range(9, 25)


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


FOR_FLOATS = _names(
    """Acos Acosh Asin Asinh Atan Atanh AveragePool BatchNormalization BlackmanWindow Ceil Celu Clip
    Conv ConvTranspose Cos Cosh CumSum Dropout Einsum Elu Erf Exp Floor GRU Gemm GlobalAveragePool
    GlobalLpPool GlobalMaxPool GridSample GroupNormalization HammingWindow HannWindow HardSigmoid
    HardSwish Hardmax InstanceNormalization IsInf LRN LSTM LayerNormalization LeakyRelu Log
    LogSoftmax LpNormalization LpPool MatMul MaxPool MeanVarianceNormalization Mish
    NonMaxSuppression NonZero PRelu QuantizeLinear RNN RandomNormal RandomNormalLike RandomUniform
    RandomUniformLike Reciprocal Resize RoiAlign Round STFT Scan Selu Sigmoid Sin Sinh Softmax
    Softplus Softsign Sqrt Tan Tanh ThresholdedRelu"""
)
FOR_NUMBERS = _names(
    """Abs Add ArgMax ArgMin DepthToSpace Div Equal Greater GreaterOrEqual IsNaN Less LessOrEqual
    Max Mean Min Mod Mul Neg Pad Pow Range ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax
    ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu ScatterElements ScatterND Shrink
    Sign SpaceToDepth Sub Sum TopK"""
)
FOR_ANY_TYPE = _names(
    """And Cast CastLike Concat Constant ConstantOfShape DequantizeLinear Expand EyeLike Flatten
    Gather GatherElements GatherND Identity If Loop Not OneHot Or Reshape ReverseSequence Shape Size
    Slice Split Squeeze Tile Transpose Trilu Unsqueeze Where Xor"""
)
SUPPORTED = FOR_FLOATS | FOR_NUMBERS | FOR_ANY_TYPE
