"""Formulas as R's users write them. In R, `stage_codes` is what we call `stage` in arithmetic."""
# ruff: noqa: E501

import itertools

import numpy as np

WRITTEN = r"""
x + w; x * w; x:w; (x + w + z)^2; (x + w + z)^3 - x:w:z; x * w - x; 0 + x; x - 1; -1 + x + g; 1
g; g + h; g * h; g:h; g + g:h; g / h; g / x; h %in% g; g:x; g * x; 0 + g; 0 + g:h; 0 + g + h; 0 + x:g + h
(g + h) * x; (g + h) / x; g * h * x; g:h:x; x + g:h; g * h - h; (x + g)^2; g / (h + x); g / h / x
smoker; smoker * x; smoker:x; 0 + smoker; smoker:g; smoker + smoker:g; factor(smoker); relevel(factor(smoker), "yes")
I(smoker == "yes"); I(smoker != "no"); I((smoker == "yes") | (age > 70)); I(smoker == "yes" & age > 50)
I((smoker == "yes") * x); ifelse(smoker == "yes", x, w); factor(smoker, levels = c("yes", "no"))
I(x > 3); I(x > 3):w; I(x > 3) * w; 0 + I(x > 3); I(x > 3):g; I(x > 3):I(w > 3); factor(x > 3)
I((x > 3) + (w > 3) + (z > 0)); I((x > 3) - (w > 3)); I((x > 3) * (w > 3)); I(-(x > 3)); I(2^(x > 3))
factor((x > 3) + (w > 3)); I((x > 3) + (w > 3) >= 2); I(x > 3 & w < 5 | z > 1); I(x > 3 | w < 5 & z > 1)
I(!(x > 3)); I(!x > 3); I(!x > 3 & w > 2); I(x > 2 & !g == "a"); I(!k); I(k & z > 0); I(3 < x); I((x > 3) == (w > 3))
I((x > 3) / 2 + (w > 3)); log(1 + (x > 3) + (w > 3)); exp(x > 3); pmax(x > 3, w > 3); abs((x > 3) - (w > 3))
scale(x > 3); I((x > 3) - mean(x > 3)); as.numeric(x > 3):w; as.integer(x > 3); I(sum(x > 3) * w)
I(g == "a"); I(g != "a"); I(g %in% c("a", "c")); I(!g %in% c("a", "c")); I(!(g %in% "a") & x > 2); I(g > "b")
I(k %in% 1:2); I(k %in% c(0, 2)); I(x + k %in% 1:2); I(2 * g %in% "a"); I(age %% 10); I(age %/% 10); I(2 * age %% 7)
I(-age %% 7); I(age %% 2^2); I(k == 1L); I(k == "1"); I(x^2); I(-x^2); I(x^-1); I(2^-k^2); I(x^(1/3)); I(x / w * z)
log(x); log(x, 2); log(x, base = 10); log(x, w + 1); log2(x); log10(x); log1p(x); exp(z); sqrt(x); abs(z)
floor(x); ceiling(x); round(x); round(x, 1); as.integer(z); pmin(x, w, 4); pmax(x, w, z); pmax(x - 3, 0)
I(x - mean(x)); I(x / sd(x)); I(x > median(x)); I(x / max(x)); I((x - min(x))^2); scale(x); scale(x, scale = FALSE)
scale(x, center = FALSE); scale(x, 5, 2); poly(x, 3); poly(x, 2, raw = TRUE); poly(x, 2) * g; poly(x, degree = 2):h
bs(x, df = 5); bs(x, 4); bs(x, df = 4, degree = 2); bs(x, knots = c(3, 6)); bs(x, df = 4):smoker
ifelse(x > 3, 1, 0); ifelse(x > 3, "high", "low"); ifelse(x > 6, 2, ifelse(x > 3, 1, 0)); ifelse(g == "a", "a", h)
ifelse(z > 0, log(z), 0); ifelse(z > 0, log(z) > -1, FALSE); I(z > 0 & log(z) > -1); ifelse(k, x, w)
factor(k); as.factor(k) * x; factor(k, levels = c(2, 0, 1)); factor(k, levels = 0:2); relevel(factor(k), "2")
relevel(factor(g), ref = "c"); C(factor(g), contr.sum); C(factor(g), contr.helmert); C(factor(g), contr.poly)
C(factor(g), contr.SAS); as.numeric(factor(g)); as.numeric(factor(k)); as.character(k); I(factor(k) == 1)
site; site * x; I(site == "01"); I(site %in% c("01", "08")); as.numeric(site); relevel(factor(site), "03")
icd; I(icd == "250.0"); odd; odd:x; 0 + odd; I(odd == "(0,5]"); I(odd == "it's"); relevel(factor(odd), "__other__")
region; I(region == "NA"); refs; day; I(day > "2021-01-15"); I(day == "2020-12-23"); factor(day); as.numeric(day)
stage; stage * x; I(stage == "grave"); I(stage %in% c("mild", "grave")); relevel(stage, "grave"); factor(stage)
I(stage_codes == 4); I(stage_codes > 1); I(stage_codes^2); log(stage_codes); as.numeric(stage_codes); poly(stage_codes, 2)
cured; cured:x; I(cured == "Yes"); I(cured_codes == 2); I(cured_codes * x); pain; factor(pain); I(pain >= 3)
"""
_PIECES = ("x", "g", "h", "smoker", "I(w > 4)", "poly(z, 2)", "stage", "factor(k)")


def at_random(count, seed=1):
    """Sums of interactions, with and without their margins and the intercept."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        pieces = rng.choice(_PIECES, 4, replace=False)
        terms = [
            rng.choice([":", ":", "*", "/"]).join(rng.choice(pieces, rng.integers(1, 4), False))
            for _ in range(rng.integers(1, 4))
        ]
        yield " + ".join(["0"] * (rng.random() < 0.25) + terms)


def formulas(count=300):
    written = (line.split("; ") for line in WRITTEN.strip().splitlines())
    return [*itertools.chain(*written), *at_random(count)]
