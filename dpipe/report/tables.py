"""Tables as CSV and GeoJSON."""

import json

import pandas as pd


def csv(table: pd.DataFrame) -> bytes:
    """What cannot be estimated is empty. Text that a spreadsheet would take for a formula gets a leading quote."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    guarded = table.assign(**{name: table[name].map(_as_text) for name in texts})
    return str(guarded.to_csv(index=False, float_format="%.10g", lineterminator="\n")).encode()


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Rows for JSON, with null for NaN."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def geojson(hotspots: pd.DataFrame) -> bytes:
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [row["lon"], row["lat"]]}, "properties": row}
        for row in records(hotspots)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}).encode()


def _as_text(value: object) -> object:
    if not isinstance(value, str):
        return value
    return ("'" if value.lstrip().startswith(("=", "+", "-", "@")) else "") + value.replace("\r", " ")
