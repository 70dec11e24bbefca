from lpvdpc_jax.base.tables import Table


def test_columns_line_up_whatever_the_script():
    rows = [("炉内温度", 1), ("de\u0301bit", 2), ("level", 3)]
    assert Table("Signals", rows).text().splitlines()[1:] == [
        "  炉内温度  1",
        "  de\u0301bit     2",
        "  level     3",
    ]
