"""Publishers' layouts, filled with made-up counts."""

import numpy as np
import pandas as pd
import pytest

from seirjax import InputError, read_cases, read_regions

ITALY = "terapia_intensiva,totale_positivi,nuovi_positivi,dimessi_guariti,deceduti,totale_casi"
BOTH = {"cases": [10, 30], "deaths": [1, 3]}
TABLES = {
    "owid": (
        "iso_code,continent,location,date,total_cases,new_cases,total_deaths,new_deaths\n"
        "PER,America,Peru,2020-03-13,10.0,10.0,1.0,1.0\nPER,America,Peru,2020-03-14,30.0,20,3,2\n"
        "OWID_WRL,,World,2020-03-13,99.0,99.0,9.0,9.0\n",
        "PER",
        BOTH,
    ),
    "who": (
        "Date_reported, Country_code, Country, New_cases, Cumulative_cases, Cumulative_deaths\n"
        "2020-03-13,NA,Namibia,10,10,1\n2020-03-14,NA,Namibia,20,30,3\n2020-03-14,PE,Peru,5,5,0\n",
        "NA",
        BOTH,
    ),
    "ecdc": (
        "dateRep,day,month,year,cases,deaths,countriesAndTerritories,geoId,popData2019\n"
        "14/03/2020,14,3,2020,20,2,South_Korea,KR,5100\n"
        "13/03/2020,13,3,2020,10,1,South_Korea,KR,5100\n",
        "South Korea",
        BOTH,
    ),
    "nyt counties": (
        "date,county,state,fips,cases,deaths\n2020-03-13,New York,New York,1,10,1\n"
        "2020-03-14,New York,New York,1,25,2\n2020-03-14,Unknown,New York,,5,1\n",
        "New York",
        BOTH,
    ),
    "italy": (
        f"data,stato,{ITALY}\n2020-03-13T18:00:00,ITA,2,7,10,2,1,10\n"
        "2020-03-14T18:00:00,ITA,4,22,20,5,3,30\n",
        None,
        BOTH | {"recovered": [2, 5], "active": [7, 22], "icu": [2, 4]},
    ),
    "italy's regions": (
        f"data,stato,denominazione_regione,{ITALY}\n2020-03-13T18:00:00,ITA,Lazio,2,7,10,2,1,10\n"
        "2020-03-14T18:00:00,ITA,Lazio,3,12,10,5,3,20\n"
        "2020-03-14T18:00:00,ITA,Molise,1,10,10,0,0,10\n",
        "Italy",
        BOTH | {"recovered": [2, 5], "active": [7, 22], "icu": [2, 4]},
    ),
    "truth-Incident Deaths": (
        "date,location,location_name,value\n2020-03-13,AT,Austria,1\n2020-03-14,AT,Austria,2\n",
        "AT",
        {"deaths": [1, 3]},
    ),
    "time_series_covid19_deaths_US": (
        "Admin2,Province_State,Country_Region,Population,3/13/20,3/14/20\n"
        "King,Washington,US,200,1,2\nPierce,Washington,US,100,0,1\nKing,Texas,US,5,7,7\n",
        "Washington",
        {"deaths": [1, 3]},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_recognized_with_no_flags(read, name):
    text, region, expected = TABLES[name]
    cases = read(text, f"{name}.csv", region=region)
    assert cases.table.to_dict("list") == expected
    assert cases.span == "2020-03-13 to 2020-03-14"
    assert "plain table" not in cases.notes[0]


def test_new_counts_under_a_publishers_headers_are_asked_about(read):
    new = [3, 9, 4, 14, 7, 20, 11, 25, 12, 8]
    rows = "".join(f"2020-03-{10 + n},Ohio,39,{count},0\n" for n, count in enumerate(new))
    text = f"date,state,fips,cases,deaths\n{rows}"
    with pytest.raises(InputError, match="--column new_cases=cases"):
        read(text)
    assert read(text, columns={"new_cases": "cases"}).table["cases"].iloc[-1] == sum(new)


def test_a_jhu_country_is_the_sum_of_its_provinces(jhu):
    cases = read_cases(jhu, country="Canada")
    assert cases.table.iloc[-1].to_dict() == {"cases": 44, "deaths": 3, "recovered": 8}
    assert cases.population == 38e6


def test_a_jhu_province(jhu):
    cases = read_cases(jhu, region="Ontario")
    assert cases.table.iloc[-1].to_dict() == {"cases": 40, "deaths": 2}
    assert cases.population == 14e6


@pytest.mark.parametrize("name", ["South Korea", "korea, south", "KOR", "KR", "Südkorea"])
def test_a_country_by_any_name(jhu, name):
    assert read_cases(jhu, country=name).region == "Korea, South"


def test_an_unknown_country_gets_a_suggestion(jhu):
    with pytest.raises(InputError, match=r"Unknown country 'Itly'\. Did you mean 'Italy'"):
        read_cases(jhu, country="Itly")


def test_only_the_final_zeros_of_jhu_are_missing(jhu):
    regions = read_regions(jhu)
    assert regions["Italy"].table["recovered"].tolist() == [50, 0, 70, 80]
    korea = regions["Korea, South"].table["recovered"]
    np.testing.assert_array_equal(korea, [15, 20, np.nan, np.nan])


def test_one_jhu_file(jhu):
    cases = read_cases(jhu / "time_series_covid19_deaths_global.csv", country="Italy")
    assert cases.table.to_dict("list") == {"deaths": [5, 7, 9, 12]}


def test_a_series_can_be_left_out(jhu):
    cases = read_cases(jhu, country="Italy", columns={"recovered": ""})
    assert list(cases.table) == ["cases", "deaths"]


def test_a_row_of_totals_below_jhu_is_no_region(jhu_files, write):
    name = "time_series_covid19_deaths_global.csv"
    regions = read_regions(write(jhu_files[name] + "Total,,,,6,10,14,19\n", name))
    assert list(regions) == ["Canada", "Korea, South", "Italy"]


def test_files_are_joined_by_role(write):
    cases = write("date,value\n2020-03-13,10\n2020-03-14,20\n", "a.csv")
    deaths = write("date,value\n2020-03-14,3\n2020-03-13,1\n", "b.csv")
    table = read_cases([f"new_cases={cases}", f"deaths={deaths}"]).table
    assert table.to_dict("list") == BOTH
    with pytest.raises(InputError, match=r"Both a\.csv and b\.csv hold cases"):
        read_cases([f"new_cases={cases}", f"cases={deaths}"])


def test_the_sheet_with_counts_is_found_and_two_need_a_choice(tmp_path):
    path, counts = tmp_path / "book.xlsx", pd.DataFrame({"day": [1, 2], "new_cases": [4, 5]})
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Made up"]}).to_excel(book, sheet_name="Notes", index=False)
        counts.to_excel(book, sheet_name="North", index=False, startrow=2, startcol=1)
    assert read_cases(path).table["cases"].tolist() == [4, 9]
    with pd.ExcelWriter(path, mode="a") as book:
        (counts * 2).to_excel(book, sheet_name="South", index=False)
    with pytest.raises(InputError, match="--sheet one of: North, South"):
        read_cases(path)
    assert read_cases(path, sheet="south").table["cases"].tolist() == [8, 18]
