"""Matrix Market files, plain or compressed."""

from pathlib import Path

from torchrom._checks import require_memory
from torchrom.data.readers._contents import Contents, in_memory, sparse_in_memory


def open_matrix_market(path: Path) -> Contents:
    import scipy.io
    import scipy.sparse

    entries = scipy.io.mminfo(path)[2]
    require_memory(32 * entries, f"Loading {path.name}", "Use a smaller matrix.")
    matrix = scipy.io.mmread(path)
    describe = sparse_in_memory if scipy.sparse.issparse(matrix) else in_memory
    return Contents.of(path, [describe(path, "matrix", matrix)])
