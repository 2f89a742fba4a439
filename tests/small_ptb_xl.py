"""Thirty simulated records in PTB-XL's layout."""

from mi_dl.datasets.synthetic import simulate_record, write_ptb_record


def write_ptb_xl(root):
    lines = ["patient_id,scp_codes,strat_fold,filename_lr,filename_hr,age,sex"]
    for number in range(30):
        site, name = (None, "IMI", "ASMI")[number % 3], f"records100/{number}_lr"
        write_ptb_record(
            root / f"{name}.hea", simulate_record(site, fs=100, seed=100 + number), site
        )
        codes = f"{{'{site or 'NORM'}': 100.0}}"
        age, sex = 50 + number % 15, number % 2
        lines.append(f"{number},{codes},{number // 3 + 1},{name},,{age},{sex}")
    (root / "ptbxl_database.csv").write_text("\n".join(lines))
    statements = ["NORM,1.0,NORM,NORM", "IMI,1.0,MI,IMI", "ASMI,1.0,MI,AMI"]
    heading = ",diagnostic,diagnostic_class,diagnostic_subclass"
    (root / "scp_statements.csv").write_text("\n".join([heading, *statements]))
