"""Built-in regions. These are approximate boxes (west, south, east, north), not surveyed outlines."""

BASINS = {
    "permian": (-105.2, 29.4, -100.0, 34.0),
    "appalachia": (-82.6, 38.0, -75.4, 42.2),
    "bakken": (-105.0, 46.6, -101.6, 49.0),
    "anadarko": (-101.6, 34.4, -97.0, 37.4),
    "eagle-ford": (-100.6, 27.4, -96.6, 30.2),
    "haynesville": (-95.2, 31.0, -92.8, 33.0),
    "san-juan": (-108.8, 36.0, -106.8, 37.6),
    "hassi-messaoud": (4.8, 30.2, 8.2, 32.8),
    "south-caspian": (53.0, 37.2, 56.0, 40.2),
    "amu-darya": (59.6, 35.8, 65.6, 40.4),
    "upper-silesia": (18.0, 49.6, 19.8, 50.6),
    "kuzbass": (85.0, 53.0, 88.6, 56.0),
    "shanxi": (110.2, 34.6, 114.6, 40.8),
    "bowen": (147.0, -25.0, 150.4, -20.4),
    "global": (-180.0, -90.0, 180.0, 90.0),
}
