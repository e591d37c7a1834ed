"""Units' influence that is computed only when asked for."""

from dataclasses import dataclass

from scipy import sparse

from didml._types import Floats


class InfluenceSource:
    """Rows with a column for each unit, too large to hold."""

    def __len__(self) -> int:
        raise NotImplementedError

    def rows(self, weights: sparse.csr_array) -> Floats:
        """The combinations of them that the rows of `weights` give."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class StoredInfluence(InfluenceSource):
    """Rows that are sparse enough to hold."""

    matrix: sparse.csr_array

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def rows(self, weights: sparse.csr_array) -> Floats:
        return weights.toarray() @ self.matrix


@dataclass(frozen=True, eq=False)
class RescaledInfluence(InfluenceSource):
    """The rows of another source, with each unit's column multiplied by its `scale`."""

    source: InfluenceSource
    scale: Floats

    def __len__(self) -> int:
        return len(self.source)

    def rows(self, weights: sparse.csr_array) -> Floats:
        return self.source.rows(weights) * self.scale


@dataclass(frozen=True, eq=False)
class DeferredInfluence:
    """The sum over sources of their rows' combinations. Each of `weights` has a row for each estimate."""

    weights: tuple[sparse.csr_array, ...]
    sources: tuple[InfluenceSource, ...]

    @classmethod
    def of(cls, source: InfluenceSource) -> "DeferredInfluence":
        return cls((sparse.eye_array(len(source), format="csr"),), (source,))

    def combine(self, weights: sparse.csr_array) -> "DeferredInfluence":
        return DeferredInfluence(tuple(weights @ matrix for matrix in self.weights), self.sources)

    def plus(self, other: "DeferredInfluence") -> "DeferredInfluence":
        weights = {id(source): matrix for source, matrix in zip(self.sources, self.weights, strict=True)}
        sources = {id(source): source for source in (*self.sources, *other.sources)}
        for source, matrix in zip(other.sources, other.weights, strict=True):
            weights[id(source)] = weights[id(source)] + matrix if id(source) in weights else matrix
        return DeferredInfluence(tuple(weights.values()), tuple(sources.values()))

    def compute(self) -> Floats:
        total = self.sources[0].rows(self.weights[0])
        for weights, source in zip(self.weights[1:], self.sources[1:], strict=True):
            total += source.rows(weights)
        return total
