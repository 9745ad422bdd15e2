import pandas as pd
import pytest

from seirjax import read_cases


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def written(content, name="counts.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return written


@pytest.fixture
def read(write):
    """Read a table that is given as its content."""
    return lambda content, name="counts.csv", **keywords: read_cases(
        write(content, name), **keywords
    )


@pytest.fixture
def daily():
    """Read columns that run daily from Sunday 2020-03-01. None is a blank cell."""

    def read_daily(**columns):
        frame = pd.DataFrame(columns)
        return read_cases(frame.assign(date=pd.date_range("2020-03-01", periods=len(frame))))

    return read_daily


@pytest.fixture
def jhu_files():
    """Made-up counts in the layout of JHU's global series, by file name."""
    head = "Province/State,Country/Region,Lat,Long,3/11/20,3/12/20,3/13/20,3/14/20\n"
    series = "time_series_covid19_{}_global.csv".format
    return {
        series("confirmed"): head
        + "Ontario,Canada,51.2,-85.3,10,20,30,40\nQuebec,Canada,52.9,-73.5,1,2,3,4\n"
        + ',"Korea, South",35.9,127.7,100,200,300,400\n,Italy,41.8,12.5,500,700,900,1200\n',
        series("deaths"): head
        + "Ontario,Canada,51.2,-85.3,0,1,1,2\nQuebec,Canada,52.9,-73.5,0,0,1,1\n"
        + ',"Korea, South",35.9,127.7,1,2,3,4\n,Italy,41.8,12.5,5,7,9,12\n',
        series("recovered"): head
        + ",Canada,56.1,-106.3,0,3,5,8\n"
        + ',"Korea, South",35.9,127.7,15,20,0,0\n,Italy,41.8,12.5,50,0,70,80\n',
        "UID_ISO_FIPS_LookUp_Table.csv": "UID,Admin2,Province_State,Country_Region,Population\n"
        + '1,,,Canada,38000000\n2,,Ontario,Canada,14000000\n3,,,"Korea, South",51000000\n'
        + "4,,,Italy,60000000\n",
    }


@pytest.fixture
def jhu(jhu_files, write, tmp_path):
    for name, text in jhu_files.items():
        write(text, name)
    return tmp_path
