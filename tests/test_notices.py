from hydra_mpi.notices import Notice, Severity, note_texts, warning_texts

FIT = Notice("fit", Severity.TOO_HIGH, "Chi-square is {chisq:.1f}.", "Check {key}.")


def test_the_text_is_made_from_the_values_which_stay_text():
    assert FIT(chisq=2.04, key="{noise}").text == "Chi-square is 2.0. Check {noise}."


def test_warnings_are_ordered_by_what_they_do_to_the_limit():
    notices = [
        Notice.from_text("A {note}."),
        FIT(chisq=2, key="it"),
        Notice("lost", Severity.TOO_LOW, "Signal is lost."),
    ]
    assert warning_texts(notices) == ("Signal is lost.", "Chi-square is 2.0. Check it.")
    assert note_texts(notices) == ("A {note}.",)


def test_sentences_that_differ_only_in_their_numbers_are_of_one_kind():
    one, two, other = map(Notice.from_text, ["1 of 1,200 bad", "-3.5e-2 of 7 bad", "1 of 7 good"])
    assert one.kind == two.kind != other.kind
