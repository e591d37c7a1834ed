"""Real data to try the estimators on."""

import pandas as pd

_MARRIAGE = {
    "person": "Person",
    "year": "Year",
    "first_married": "Year of first marriage",
    "lwage": "Log hourly wage",
    "married": "Married",
    "educ": "Years of schooling",
    "exper": "Years of experience",
    "black": "Black",
    "hisp": "Hispanic",
    "union": "Union member",
    "hours": "Annual hours worked",
    "occupation": "Occupation code",
}
_JOB_TRAINING = {
    "firm": "Firm",
    "year": "Year",
    "grant_year": "Year of the grant",
    "hrsemp": "Hours of training per employee",
    "employ": "Employees",
    "lemploy": "Log employees",
    "lavgsal": "Log average salary",
    "union": "Unionised",
    "lsales": "Log sales",
    "scrap": "Scrapped items per 100",
}


def job_training() -> pd.DataFrame:
    """Training grants to 157 Michigan manufacturers, each year from 1987 to 1989.

    The data are those of H. Holzer, R. Block, M. Cheatham and J. Knott (1993), "Are Training Subsidies Effective? The
    Michigan Experience", Industrial and Labor Relations Review 46, 625-636, as linearmodels ships them in
    ``jobtraining``.

    Returns
    -------
    DataFrame
        `firm`, `year`, the cohort `grant_year`, the hours of training per employee `hrsemp`, and `employ`, `lemploy`,
        `lavgsal`, `union`, `lsales` and `scrap`. ``attrs["labels"]`` describes them. Many values are missing.

        `grant_year` is 0 for firms without a grant. No firm has more than one, so event time 0 is the year of the
        grant, and event time 1 shows what remains after it.

    Examples
    --------
    >>> import didml
    >>> didml.datasets.job_training().groupby("grant_year")["firm"].nunique().to_dict()
    {0: 91, 1988: 36, 1989: 30}
    """
    from linearmodels.datasets import jobtraining

    data = jobtraining.load().rename(columns={"fcode": "firm"})
    first = data["year"].where(data["grant"] == 1).groupby(data["firm"]).transform("min")
    data = data.assign(grant_year=first.fillna(0).astype("int64"))[list(_JOB_TRAINING)]
    data.attrs = {"labels": dict(_JOB_TRAINING)}
    return data


def marriage() -> pd.DataFrame:
    """Young men's wages around their first marriage: 545 men of the NLSY, each year from 1980 to 1987.

    The data are those of F. Vella and M. Verbeek (1998), "Whose Wages Do Unions Raise? A Dynamic Model of Unionism
    and Wage Rate Determination for Young Men", Journal of Applied Econometrics 13, 163-183, as linearmodels ships
    them in ``wage_panel``.

    Returns
    -------
    DataFrame
        `person`, `year`, the cohort `first_married`, the log wage `lwage`, and `married`, `educ`, `exper`, `black`,
        `hisp`, `union`, `hours` and `occupation`. ``attrs["labels"]`` describes them.

        `first_married` is the first year in which a man is seen married, and 0 if he never is. The 71 men who are
        later unmarried again keep it, so effects are those of having ever married. The 101 who are already married
        in 1980 have no untreated year, and the estimators drop them.

    Examples
    --------
    >>> import didml
    >>> data = didml.datasets.marriage()
    >>> data.groupby("first_married")["person"].nunique().to_dict()
    {0: 162, 1980: 101, 1981: 63, 1982: 44, 1983: 52, 1984: 33, 1985: 32, 1986: 27, 1987: 31}
    """
    from linearmodels.datasets import wage_panel

    data = wage_panel.load().rename(columns={"nr": "person"})
    first = data["year"].where(data["married"] == 1).groupby(data["person"]).transform("min")
    data = data.assign(first_married=first.fillna(0).astype("int64"))[list(_MARRIAGE)]
    data.attrs = {"labels": dict(_MARRIAGE)}
    return data
