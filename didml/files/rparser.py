"""Parse R's serialisation with rdata, stepping over the parts of models and functions that it cannot read.

The format is described in the manual "R Internals", section 1.8. It has no lengths, so a data frame can be reached
only through everything that was saved before it.
"""

import dataclasses
import re
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectType, parse_data
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser, parse_r_object_info
from rdata.parser._xdr import ParserXDR

_START = re.compile(rb"(?:RD[XA][23]\n)?([XA])\n")
# Type codes and flag bits of R's serialization format.
_PAIRS = (2, 3, 5, 6, 17)
_BYTECODE, _WEAK_REFERENCE, _RAW = 21, 23, 24
_NAMED_ENVIRONMENTS = (247, 248, 249)
_MARKERS = (241, 242, 250, 251, 252, 253)
_CALLS, _CALLS_WITH_ATTRIBUTES, _SEEN_CALL, _REPEATED_CALL = (2, 6), (239, 240), 243, 244
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_SKIPPED = RObject(parse_r_object_info(RObjectType.NILVALUE.value), None, None)


def parse(data: bytes) -> RData:
    """The object or workspace in an uncompressed file."""
    if (start := _START.match(data)) is None:
        return parse_data(data)
    kind, rest = _Binary if start[1] == b"X" else _Text, memoryview(data)[start.end() :]
    parser = kind(rest, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    return parser.parse_all()


class _Lenient(Parser):
    _peeked: int | None = None

    def parse_int(self) -> int:
        number, self._peeked = self._peeked, None
        return super().parse_int() if number is None else number

    def parse_R_object(self, reference_list: Any = None, *unused: Any, **others: Any) -> RObject:
        references = [] if reference_list is None else reference_list
        flags = self._peek()
        kind = flags & 255
        if kind in _PAIRS:
            return self._pairs(references)
        if kind not in (_BYTECODE, _WEAK_REFERENCE, _RAW, *_NAMED_ENVIRONMENTS, *_MARKERS):
            return super().parse_R_object(references)
        self.parse_int()
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _BYTECODE:
            self.parse_int()
            self._skip_bytecode(references)
        elif kind in _NAMED_ENVIRONMENTS:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            references.append(_SKIPPED)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return _SKIPPED

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[Any, Any]:
        try:
            return super().expand_altrep_to_object(info, state)
        except KeyError:  # A package's own kind of vector.
            return dataclasses.replace(_SKIPPED.info), None

    def _peek(self) -> int:
        self._peeked = self.parse_int()
        return self._peeked

    def _pairs(self, references: list[RObject]) -> RObject:
        """In a loop, as a workspace or a call can have more links than Python has stack."""
        links = []
        while (flags := self._peek()) & 255 in _PAIRS:
            info = parse_r_object_info(self.parse_int())
            attributes, tag = (
                self.parse_R_object(references) if flags & bit else None for bit in (_HAS_ATTRIBUTES, _HAS_TAG)
            )
            links.append((info, attributes, tag, self.parse_R_object(references)))
        rest = self.parse_R_object(references)
        for info, attributes, tag, value in reversed(links):
            rest = RObject(info, (value, rest), attributes, tag)
        return rest

    def _skip_bytecode(self, references: list[RObject]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            if (kind := self.parse_int()) == _BYTECODE:
                self._skip_bytecode(references)
            else:
                self._skip_constant(kind, references)

    def _skip_constant(self, kind: int, references: list[RObject]) -> None:
        while kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES, _REPEATED_CALL):
            if kind == _REPEATED_CALL:
                self.parse_int()
                kind = self.parse_int()
            if kind in _CALLS_WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)
            self._skip_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == _SEEN_CALL:
            self.parse_int()
        else:
            self.parse_R_object(references)


class _Binary(_Lenient, ParserXDR):
    """What R writes by default."""


class _Text(_Lenient, ParserASCII):
    """What R writes with ``ascii = TRUE``."""
