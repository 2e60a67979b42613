# Written by tools/fit_polynomials.py. Change that script, not this file.


cdef inline double exp_remainder(double x) noexcept nogil:
    # (exp(x) - 1 - x) / x^2, on [-0.3466, 0.3466]. Fit error 1e-16.
    cdef double square = x * x
    cdef double even = 2.7620085455018414e-07
    even = even * square + 2.4801521302241082e-05
    even = even * square + 0.001388888891720967
    even = even * square + 0.041666666666624136
    even = even * square + 0.5000000000000001
    cdef double odd = 2.510038319586702e-08
    odd = odd * square + 2.7557268464831627e-06
    odd = odd * square + 0.00019841269863050506
    odd = odd * square + 0.008333333333330063
    odd = odd * square + 0.16666666666666669
    return even + odd * x


cdef inline double exp_of_eighth(double x) noexcept nogil:
    # exp(x / 8), on [-2, 2]. Fit error 6e-18.
    cdef double square = x * x
    cdef double even = 2.5698191227149745e-16
    even = even * square + 1.4782884632090829e-12
    even = even * square + 5.298190649042691e-09
    even = even * square + 1.0172526041664994e-05
    even = even * square + 0.0078125
    even = even * square + 1.0
    cdef double odd = 2.056390623542155e-14
    odd = odd * square + 9.46104188198112e-11
    odd = odd * square + 2.543131512664647e-07
    odd = odd * square + 0.00032552083333317274
    odd = odd * square + 0.12500000000000003
    return even + odd * x


cdef inline double log_remainder(double x) noexcept nogil:
    # (2 atanh(s) / s - 2) / x, where x = s^2, on [0, 0.02944]. Fit error 3e-16.
    cdef double square = x * x
    cdef double even = 0.14616576421644387
    even = even * square + 0.18182889433757515
    even = even * square + 0.28571428626001427
    even = even * square + 0.666666666666667
    cdef double odd = 0.15331711346672997
    odd = odd * square + 0.22222211130560726
    odd = odd * square + 0.3999999999989945
    return even + odd * x


cdef inline double central_quantile(double x) noexcept nogil:
    # quantile(u) / (2u - 1), where x = -log(4u(1 - u)), on [0, 6.25]. Fit error 6e-16.
    x -= 3.125
    cdef double square = x * x
    cdef double even = 1.5446469966166956e-18
    even = even * square - 1.8226502220974857e-16
    even = even * square + 9.305924110089017e-15
    even = even * square - 1.1463578250441528e-13
    even = even * square - 1.8352947601366672e-11
    even = even * square + 1.4866496329761175e-09
    even = even * square - 4.111173388828677e-08
    even = even * square - 1.931065035151122e-06
    even = even * square + 0.0002640820495446731
    even = even * square - 0.008532899177268245
    even = even * square + 2.338620710026593
    cdef double odd = -2.4859778883625976e-19
    odd = odd * square + 1.6308302414643676e-17
    odd = odd * square + 1.802294111819312e-17
    odd = odd * square - 5.719685401417237e-14
    odd = odd * square + 3.723261486142839e-12
    odd = odd * square - 7.658032451672838e-11
    odd = odd * square - 5.816158205520595e-09
    odd = odd * square + 5.988894594060762e-07
    odd = odd * square - 1.963285284708289e-05
    odd = odd * square - 0.0010475115694896001
    odd = odd * square + 0.3396349587011391
    return even + odd * x


cdef inline double tail_quantile(double x) noexcept nogil:
    # |quantile(u)| / sqrt(w), where x = log(w), on [1.83, 6.62]. Fit error 1e-14.
    x -= 4.25
    cdef double square = x * x
    cdef double even = -8.771980129337959e-18
    even = even * square + 4.456338296136661e-16
    even = even * square - 1.014488200753695e-14
    even = even * square + 1.3570345120860661e-13
    even = even * square - 1.1741334792238194e-12
    even = even * square + 6.817878431868608e-12
    even = even * square - 2.680404478677655e-11
    even = even * square + 7.138994913116433e-11
    even = even * square - 1.3044787482792223e-10
    even = even * square + 1.6112727114430615e-10
    even = even * square - 1.2612052960927266e-10
    even = even * square + 5.583459151950926e-11
    even = even * square - 3.1314106759773663e-10
    even = even * square - 6.788825490652699e-09
    even = even * square + 2.4953382249443243e-07
    even = even * square + 1.158324648340215e-05
    even = even * square - 1.89132895216849e-05
    even = even * square - 0.005145503538342379
    even = even * square + 1.3939258362126512
    cdef double odd = 1.5063193235824964e-17
    odd = odd * square - 8.27784934717623e-16
    odd = odd * square + 2.0482907219191978e-14
    odd = odd * square - 3.0002724847056447e-13
    odd = odd * square + 2.8754377903731642e-12
    odd = odd * square - 1.8832137207730627e-11
    odd = odd * square + 8.590626269663655e-11
    odd = odd * square - 2.767590849766164e-10
    odd = odd * square + 6.443902304825474e-10
    odd = odd * square - 1.0981773239806862e-09
    odd = odd * square + 1.3687137780344235e-09
    odd = odd * square - 1.2153564799672294e-09
    odd = odd * square + 2.7143584198838185e-09
    odd = odd * square - 2.961558764021723e-09
    odd = odd * square - 2.1824200758936983e-06
    odd = odd * square - 3.517673332838019e-05
    odd = odd * square + 0.000888996168794767
    odd = odd * square + 0.01528071220720485
    return even + odd * x


cdef inline double scaled_normal_tail(double x) noexcept nogil:
    # cdf(-z) exp(z^2 / 2) / x, where x = 5 / (5 + z), on [0.11, 1]. Fit error 2e-16.
    x -= 0.5
    cdef double square = x * x
    cdef double even = -0.00251825876548245
    even = even * square + 0.005467805736899697
    even = even * square - 0.009055942459841405
    even = even * square + 0.013665672109444898
    even = even * square - 0.012160368981882313
    even = even * square - 0.040850894836025574
    even = even * square + 0.266176854340092
    even = even * square + 0.5280651717574757
    even = even * square + 0.39624449277590196
    even = even * square + 0.15383860995001267
    cdef double odd = 0.0013556549422547842
    odd = odd * square - 0.0015977796017612009
    odd = odd * square + 0.0023753161851366154
    odd = odd * square - 0.006551991076385167
    odd = odd * square + 0.02038586362185026
    odd = odd * square - 0.05579784749825899
    odd = odd * square + 0.07663045185454156
    odd = odd * square + 0.44235928759393023
    odd = odd * square + 0.5016530506752106
    odd = odd * square + 0.2661530011560197
    return even + odd * x


cdef inline double sine_ratio(double x) noexcept nogil:
    # sin(pi t) / t, where x = t^2, on [0, 0.25]. Fit error 4e-16.
    cdef double square = x * x
    cdef double even = 0.0004659870158043378
    even = even * square + 0.08214587881631043
    even = even * square + 2.5501640398618677
    even = even * square + 3.1415926535897927
    cdef double odd = -2.113362735205297e-05
    odd = odd * square - 0.0073703643265304155
    odd = odd * square - 0.599264528825224
    odd = odd * square - 5.1677127800497855
    return even + odd * x


cdef inline double cosine(double x) noexcept nogil:
    # cos(pi t), where x = t^2, on [0, 0.25]. Fit error 4e-18.
    cdef double square = x * x
    cdef double even = 4.149564353942586e-06
    even = even * square + 0.0019295562724817132
    even = even * square + 0.23533063012953284
    even = even * square + 4.058712126416497
    even = even * square + 1.0
    cdef double odd = -0.00010456655338748738
    odd = odd * square - 0.025806888737002202
    odd = odd * square - 1.335262768843447
    odd = odd * square - 4.934802200544676
    return even + odd * x


cdef inline double log2_ratio(double x) noexcept nogil:
    # log2((1 + s) / (1 - s)) / s, where x = s^2, on [0, 0.02944]. Fit error 5e-16.
    cdef double total = 0.24291815437461847
    total = total * x + 0.26144408195618823
    total = total * x + 0.3206163931685336
    total = total * x + 0.4121984019791472
    total = total * x + 0.5770780172467521
    total = total * x + 0.9617966939243336
    total = total * x + 2.885390081777927
    return total


cdef inline double sine_remainder(double x) noexcept nogil:
    # (sin(r) - r) / r^3, where x = r^2, on [0, 0.617]. Fit error 2e-17.
    cdef double square = x * x
    cdef double even = -2.5051131372218632e-08
    even = even * square - 0.000198412698367542
    even = even * square - 0.16666666666666666
    cdef double odd = 1.5918095236696272e-10
    odd = odd * square + 2.7557316100283695e-06
    odd = odd * square + 0.008333333333330946
    return even + odd * x


cdef inline double cosine_remainder(double x) noexcept nogil:
    # (cos(r) - 1) / r^2, where x = r^2, on [0, 0.617]. Fit error 2e-19.
    cdef double square = x * x
    cdef double even = -1.1367973821512816e-11
    even = even * square - 2.755731556368349e-07
    even = even * square - 0.0013888888888880764
    even = even * square - 0.5
    cdef double odd = 2.0875886316733245e-09
    odd = odd * square + 2.4801587293685802e-05
    odd = odd * square + 0.04166666666666664
    return even + odd * x


cdef inline double erf_exponent(double x) noexcept nogil:
    # -log(erfc(z)) / z - z, where x = z / (4 + z), on [0, 0.53]. Fit error 2e-17.
    cdef double square = x * x
    cdef double even = -24.268099993883887
    even = even * square - 78.66327645344221
    even = even * square - 29.430889934277317
    even = even * square - 3.3938257644539784
    even = even * square + 0.16418236821100599
    even = even * square - 0.300615930682779
    even = even * square + 0.25796549763240734
    even = even * square - 0.24665161452674553
    even = even * square + 0.19084074229994272
    even = even * square + 1.1283791670955126
    cdef double odd = 4.461524180914255
    odd = odd * square + 58.06280533478862
    odd = odd * square + 63.752002265604
    odd = odd * square + 7.284058467495167
    odd = odd * square + 3.048801254597596
    odd = odd * square - 1.4473999874957764
    odd = odd * square + 0.9530966982435072
    odd = odd * square - 0.6986980686785184
    odd = odd * square + 0.6109817867062635
    odd = odd * square - 1.4535209105296691
    return even + odd * x


cdef inline double rough_cube_root(double x) noexcept nogil:
    # x^(1/3), on [0.707, 1.415]. Fit error 2e-06.
    cdef double square = x * x
    cdef double even = -0.17202079946363694
    even = even * square - 0.8198302247168086
    even = even * square + 0.42333803230658806
    cdef double odd = 0.02553334468085922
    odd = odd * square + 0.49520683684912437
    odd = odd * square + 1.0477721932261748
    return even + odd * x


cdef inline double half_exp2(double x) noexcept nogil:
    # 2^x / 2, on [-0.5, 0.5]. Fit error 2e-18.
    cdef double square = x * x
    cdef double odd = 0.023094399453830353 * square + 20.2016706494636
    odd = (odd * square + 1513.860750670445) * x
    cdef double even = (square + 233.1777519752325) * square + 4368.078795177389
    return 0.5 + odd / (even - odd)
