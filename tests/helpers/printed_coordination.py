"""The printed results of the hierarchical methods.

They are from Hendawy, PhD thesis, City University London, 1989, and from the augmented ISOPE paper.
"""

from dataclasses import dataclass, field

from support import variant

V1, V2 = "price-shift-balance", "price-shift-output"
AIBMF, APCM = "augmented-price-feedback", "augmented-price-shift"
SINGLE, LINEAR = "isope-single-loop", "isope-linear-double-loop"
GAIN_NAMES = {
    V1: ("price_gain", "gain"),
    V2: ("price_gain", "gain"),
    AIBMF: ("penalty", "price_gain"),
    APCM: ("price_gain", "gain", "penalty"),
    SINGLE: ("multiplier_gain", "gain", "price_gain"),
    LINEAR: ("multiplier_gain", "gain", "price_gain"),
}
# Chapters 7 and 8 print the model's y21 without y11.
HARDER_MODEL = {"subsystems": {"unit2": {"equations": {"y21": "c21 - c22 - 3*y31 + a21"}}}}


@dataclass(frozen=True)
class Printed:
    example: str
    method: str
    gain_values: tuple
    cost: float | str | None
    plant_iterations: int | None
    inner_iterations: int | None = None
    tolerance: float = 1e-4
    inner_tolerance: float = 1e-4
    remark: str = ""
    changes: dict = field(default_factory=dict)

    @property
    def label(self):
        return f"{self.example} {self.remark}".strip()

    @property
    def gains(self):
        return dict(zip(GAIN_NAMES.get(self.method, ()), self.gain_values, strict=True))

    def application(self, **options):
        return variant(self.example, optimizer={"method": self.method, **options}, **self.changes)


def rows(example, *printed, **shared):
    return [Printed(example, *each, **shared) for each in printed]


def at_both_tolerances(example, loose, tight):
    return rows(example, *loose) + rows(
        example, *tight, tolerance=5e-5, inner_tolerance=5e-5, remark="(5e-5)"
    )


def swept(example, name, equation, betas, *printed, **shared):
    return [
        row
        for beta in betas
        for row in rows(
            example,
            *printed,
            remark=f"(β = {beta})",
            changes={"plant": {"equations": {name: equation.format(beta)}}},
            **shared,
        )
    ]


def shifted(example, *printed):
    return rows(example, *((APCM, *each) for each in printed), tolerance=1e-2)


def adaptive(*printed):
    return [Printed(f"three-unit-output-{letter}", *rest, tolerance=2e-4) for letter, *rest in printed]


TABLES = {
    "Table 4.1": at_both_tolerances(
        "two-unit-convex",
        [
            (V1, (0.95, 0.95), -0.06833, 4, 355),
            (V2, (0.9, 0.9), -0.06845, 6, 525),
            (AIBMF, (30, 1), -0.06852, 10, 40),
        ],
        [
            (V1, (0.95, 0.95), -0.06824, 5, 671),
            (V2, (0.95, 0.95), -0.06812, 5, 818),
            (AIBMF, (30, 1), -0.06827, 11, 41),
        ],
    ),
    "Table 4.2": at_both_tolerances(
        "five-setpoint",
        [
            (V1, (0.95, 0.95), 5.98463, 6, 115),
            (V2, (0.95, 0.95), 6.04331, 6, 79),
            (AIBMF, (4, 1), 5.98457, 18, 63),
        ],
        [
            (V1, (0.9, 0.6), 5.98459, 11, 137),
            (V2, (0.9, 0.6), 6.04333, 13, 151),
            (AIBMF, (4, 1), 5.98457, 19, 72),
        ],
    ),
    "Table 4.3": at_both_tolerances(
        "three-unit",
        [
            (V1, (0.2, 0.6), 6.33583, 8, 209),
            (V2, (0.2, 0.6), 6.33578, 8, 216),
            (AIBMF, (10, 1), 6.33577, 4, 51),
        ],
        [
            (V1, (0.2, 0.6), 6.33583, 9, 278),
            (V2, (0.2, 0.6), 6.33581, 9, 265),
            (AIBMF, (10, 1), 6.33576, 5, 67),
        ],
    ),
    "Table 4.4": at_both_tolerances(
        "two-unit-duality-gap",
        [
            (V1, (0.5, 0.5), "not working", None),
            (V2, (0.5, 0.5), "not working", None),
            (AIBMF, (16, 1), -9.54912, 12, 34),
            (AIBMF, (12, 1), -9.54893, 11, 38),
        ],
        [(AIBMF, (16, 1), -9.54881, 13, 36)],
    ),
    "Table 5.1": [
        *shifted(
            "two-unit-convex",
            ((0.5, 0.5, 16), -0.0057, 6, 19),
            ((0.95, 0.5, 16), 0.0314, 7, 30),
            ((0.95, 0.7, 16), 0.03633, 4, 37),
        ),
        *shifted(
            "two-unit-duality-gap",
            ((0.5, 0.5, 32), -9.38003, 5, 155),
            ((0.9, 0.7, 32), -9.35289, 7, 103),
            ((1, 1, 16), -9.35189, 4, 142),
        ),
        *shifted(
            "five-setpoint",
            ((1, 1, 120), 6.03335, 4, 91),
            ((1, 1, 100), 6.04031, 4, 109),
            ((1, 0.9, 80), 6.04028, 4, 140),
        ),
        *shifted(
            "three-unit",
            ((0.5, 0.5, 5), 6.33367, 5, 47),
            ((0.5, 0.5, 6), 6.33204, 5, 72),
            ((0.5, 0.5, 40), 6.34416, 5, 312),
        ),
        *shifted(
            "three-unit-nonconvex",
            ((0.5, 0.7, 5), 6.37062, 3, 42),
            ((0.5, 0.5, 5), 6.33203, 4, 53),
            ((0.5, 0.5, 30), 6.39479, 3, 309),
        ),
    ],
    # The thesis prints the optima of its examples 2 and 3 here the other way round from Table 8.1.
    "Table 7.1": [
        *rows(
            "five-setpoint-weighted",
            (SINGLE, (0.4, 0.22, 0.66), 13.5486, 39),
            (SINGLE, (0.5, 0.22, 0.66), 13.5486, 39),
            tolerance=2e-4,
        ),
        *adaptive(
            ("a", SINGLE, (0.5, 0.5, 0.88), 6.43886, 44),
            ("a", SINGLE, (0.55, 0.5, 0.88), 6.43886, 44),
            ("c", SINGLE, (0.5, 0.5, 0.88), 6.92052, 44),
            ("c", SINGLE, (0.6, 0.5, 0.88), 6.92052, 44),
        ),
    ],
    "Table 8.1": adaptive(
        ("a", SINGLE, (0.5, 0.5, 0.88), 6.4389, 44),
        ("a", LINEAR, (0.36, 0.25, 0.4), 6.4389, 36),
        ("b", SINGLE, (0.5, 0.5, 0.88), 6.9205, 44),
        ("b", LINEAR, (0.5, 0.8, 0.4), 6.9205, 16),
        ("c", SINGLE, (0.5, 0.5, 0.88), 6.9205, 44),
        ("c", LINEAR, (0.5, 0.8, 0.4), 6.9205, 16),
    ),
    # The figures are lost. The text gives 8 iterations throughout, and 4 to 5.
    "Nonlinearity, section 4.7.3": swept(
        "three-unit",
        "y11",
        "1.3*c11 - c12 + 2*y21 + {}*y21*c11",
        (0, 0.25, 0.5, 0.75, 1),
        (V1, (0.2, 0.6), None, 8),
        (V2, (0.2, 0.6), None, 8),
        (AIBMF, (10, 1), None, 5),
    ),
    # The text gives 3 to 5 iterations and the penalty, but not the gains.
    "Nonlinearity, section 5.5.2": swept(
        "two-unit-duality-gap",
        "y1",
        "2.1*c1 + y2 + {}*c1*y2",
        (0, 0.25, 0.5, 0.75),
        (APCM, (1, 1, 32), None, 5),
        tolerance=1e-2,
    ),
    # Its gains and tolerances are not printed, and its own non-convex cost is lost.
    "The augmented paper": [
        *rows(
            "augmented-convex",
            ("isope-double-loop", (), None, 14, 285),
            ("isope-augmented", (), None, 10, 113),
            ("isope-augmented-relaxed", (), None, 7),
        ),
        *rows(
            "augmented-nonconvex",
            ("isope-augmented", (), None, 14),
            ("isope-augmented-relaxed", (), None, 22),
        ),
    ],
}
