"""XML without entities, which could expand without bound or name other files."""

from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from dpfm_core.errors import DpfmError, first_line


def parse_xml(data: bytes | str, name: object) -> Element:
    def refuse_entity(*_: object) -> None:
        raise DpfmError(f"{name}: declares an XML entity; those are never expanded")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(data.lstrip(), True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise DpfmError(f"{name}: damaged XML: {first_line(error)}") from error
    return builder.close()
