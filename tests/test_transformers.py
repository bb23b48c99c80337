"""Hugging Face's Trainer, on tiny models that are built from a config."""

import copy

import datasets
import peft
import pytest
import tokenizers
import torch
import transformers as hf
import trl
from planted import f1, rand
from stored import FOLDER
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils.data import IterableDataset

import torch_robust as tr
from torch_robust.transformers import RobustFilter

SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "vocab_size": 52, "pad_token_id": 0, "initializer_range": 0.1}
QUIET = {"report_to": [], "use_cpu": True, "save_strategy": "no", "disable_tqdm": True}
N = 480
BAD = rand(N) < 0.2
TRUTH = torch.arange(N) % 4
LABELS = (TRUTH + BAD * (1 + torch.arange(N) // 4 % 3)) % 4


def draws(high, row, count):
    return torch.randint(high, (count,), generator=torch.Generator().manual_seed(row))


def topics(labels=LABELS):
    texts = (1 + 5 * TRUTH[row] + draws(5, row, 6 + row % 7) for row in range(N))
    return [
        {"input_ids": t.tolist(), "labels": y} for t, y in zip(texts, labels.tolist(), strict=True)
    ]


def counting(garbage=BAD):
    """After a prompt of 4, each token is 1 or 2 more than the last, unless it is garbage."""
    rows = []
    for row in range(N):
        ids = 2 + (row + (1 + draws(2, row, 14 + row % 9)).cumsum(0)) % 50
        ids[4:] = 2 + draws(50, row, len(ids) - 4) if garbage[row] else ids[4:]
        rows.append({"input_ids": ids.tolist(), "labels": [-100] * 4 + ids[4:].tolist()})
    return rows


def collate(rows):
    def padded(name, value):
        values = [torch.as_tensor(row[name]) for row in rows]
        return (
            torch.nn.utils.rnn.pad_sequence(values, True, value)
            if values[0].ndim
            else torch.stack(values)
        )

    ids = padded("input_ids", 0)
    return {"input_ids": ids, "attention_mask": ids.sign(), "labels": padded("labels", -100)}


def built(name, **config):
    torch.manual_seed(0)
    kind = getattr(hf, name)
    return kind(kind.config_class(**SIZES | config))


def classifier(name="BertForSequenceClassification", **config):
    return built(name, **{"num_labels": 4} | config)


def language_model():
    return built("LlamaForCausalLM", num_key_value_heads=1, tie_word_embeddings=True)


def trainer(model, rows, folder, *callbacks, kind=hf.Trainer, collator=collate, **options):
    usual = {"per_device_train_batch_size": 16, "learning_rate": 5e-3, "num_train_epochs": 3}
    arguments = hf.TrainingArguments(folder, **QUIET | usual | options)
    return kind(model, arguments, collator, rows, callbacks=[*callbacks])


def trained(model, rows, folder, callback=None, **options):
    trainer(model, rows, folder, callback := callback or RobustFilter(), **options).train()
    return callback


def loss_on_truth(model):
    with torch.no_grad():
        return model.eval()(**collate(topics(TRUTH))).loss


SETUPS = {
    "plain": {},
    "accumulation": {"gradient_accumulation_steps": 4, "per_device_train_batch_size": 4},
    "by length": {"train_sampling_strategy": "group_by_length"},
    "smoothing": {"label_smoothing_factor": 0.05},
    "workers": {"dataloader_num_workers": 1},
    "checkpointing": {"gradient_checkpointing": True},
}


@pytest.mark.parametrize("setup", SETUPS)
def test_wrong_classes_are_found_by_index_and_dropped(setup, tmp_path):
    callback = trained(model := classifier(), topics(), tmp_path, **SETUPS[setup])
    assert f1(callback.outliers, BAD) > 0.95 and loss_on_truth(model) < 0.15  # else 0.25
    assert (callback.suggested_labels == TRUTH).float().mean() > 0.97
    assert not (
        model.classifier._forward_hooks or model.bert._forward_hooks or model._forward_pre_hooks
    )


@pytest.mark.parametrize("name", ["Roberta", "GPT2"])
def test_lora_and_other_heads(name, tmp_path):
    config = peft.LoraConfig(task_type="SEQ_CLS", fan_in_fan_out=name == "GPT2")
    model = peft.get_peft_model(classifier(f"{name}ForSequenceClassification"), config)
    assert f1(trained(model, topics(), tmp_path).outliers, BAD) > 0.9


def test_clean_rows_train_exactly_as_without_it(tmp_path):
    for epochs in (1, 2):
        plain, robust = classifier(), classifier()
        trainer(plain, topics(TRUTH), tmp_path, num_train_epochs=epochs).train()
        callback = trained(robust, topics(TRUTH), tmp_path, num_train_epochs=epochs)
        assert not callback.outliers.any()
        assert_close(robust.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_one_epoch_gains(tmp_path):
    plain, robust = classifier(), classifier()
    trainer(plain, topics(), tmp_path, num_train_epochs=1, per_device_train_batch_size=8).train()
    callback = trained(
        robust, topics(), tmp_path, num_train_epochs=1, per_device_train_batch_size=8
    )
    assert f1(callback.outliers, BAD) > 0.9 and loss_on_truth(robust) < 0.6 * loss_on_truth(plain)


def test_a_stream_is_judged_as_it_passes(tmp_path):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(topics() * 4)

    callback = trained(model := classifier(), Stream(), tmp_path, max_steps=4 * N // 16)
    assert f1(callback.outliers[-N:], BAD) > 0.85 and loss_on_truth(model) < 0.15


def test_values_and_token_classes(tmp_path):
    values = TRUTH + 0.1 * rand(N, seed=1).float() + 30 * BAD
    assert f1(trained(classifier(num_labels=1), topics(values), tmp_path).outliers, BAD) > 0.95
    tokens = [1 + draws(20, row, 12) for row in range(N)]
    tags = [(tokens[row - 1 if BAD[row] else row] - 1) // 5 for row in range(N)]
    rows = [{"input_ids": ids, "labels": y} for ids, y in zip(tokens, tags, strict=True)]
    callback = trained(classifier("BertForTokenClassification"), rows, tmp_path)
    assert f1(callback.outliers, BAD) > 0.9 and BAD[callback.to_check(20)].all()


def test_images_that_are_augmented(tmp_path):
    class Images(torch.utils.data.Dataset):
        def __len__(self):
            return N

        def __getitem__(self, row):
            pixels = torch.randn(4, 4, 4) + 2 * torch.eye(4)[TRUTH[row], :, None, None]
            return {"pixel_values": pixels, "label": int(LABELS[row])}

    model = classifier("ViTForImageClassification", image_size=4, patch_size=2, num_channels=4)
    assert f1(trained(model, Images(), tmp_path, collator=None).outliers, BAD) > 0.9


@pytest.mark.parametrize("garbage", [BAD, BAD & False])
def test_a_causal_language_model(garbage, tmp_path):
    callback = trained(language_model(), counting(garbage), tmp_path)
    assert f1(callback.outliers, BAD) > 0.9 if garbage.any() else not callback.outliers.any()


def test_a_seq2seq_model(tmp_path):
    rows = [{"input_ids": row["input_ids"][:4], "labels": row["labels"][4:]} for row in counting()]
    torch.manual_seed(0)
    sizes = {"d_model": 32, "d_ff": 32, "d_kv": 16, "num_layers": 1, "num_heads": 2}
    config = hf.T5Config(vocab_size=52, decoder_start_token_id=0, dropout_rate=0, **sizes)
    callback = trained(
        hf.T5ForConditionalGeneration(config),
        rows,
        tmp_path,
        learning_rate=2e-2,
        num_train_epochs=6,
    )
    assert f1(callback.outliers, BAD) > 0.9


def sft(folder, model, callback, **options):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(i): i for i in range(52)}, "0"))
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="1")
    usual = {"per_device_train_batch_size": 16, "learning_rate": 5e-3, "num_train_epochs": 3}
    arguments = trl.SFTConfig(
        folder, bf16=False, gradient_checkpointing=False, **QUIET | usual | options
    )
    rows = datasets.Dataset.from_list(counting())
    run = trl.SFTTrainer(
        model, arguments, None, rows, processing_class=tokenizer, callbacks=[callback]
    )
    run.train()
    return run.train_dataset


@pytest.mark.parametrize("options", [{}, {"padding_free": True, "max_length": None}])
def test_sft_with_its_fused_loss(options, tmp_path):
    sft(tmp_path, model := language_model(), callback := RobustFilter(), **options)
    sft(tmp_path, plain := language_model(), RobustFilter(contamination=0), **options)
    clean = collate(counting(BAD & False))
    assert f1(callback.outliers, BAD) > 0.9 and model(**clean).loss < plain(**clean).loss - 0.03


def test_sft_with_packing_judges_each_document(tmp_path):
    options = {"packing": True, "max_length": 64, "per_device_train_batch_size": 4}
    packs = sft(tmp_path, language_model(), callback := RobustFilter(), **options)
    garbage = {tuple(row["input_ids"]) for row, bad in zip(counting(), BAD, strict=True) if bad}
    truth = [
        [
            tuple(ids.tolist()) in garbage
            for ids in torch.tensor(pack["input_ids"]).split(pack["seq_lengths"])
        ]
        for pack in packs
    ]
    assert (
        f1(callback.tracker.outliers, torch.tensor([bad for pack in truth for bad in pack])) > 0.9
    )
    assert f1(callback.outliers, torch.tensor([*map(any, truth)])) > 0.9


@pytest.mark.parametrize(("step", "epochs"), [(30, 3), (45, 3), (10, 1)])
def test_a_resumed_run_goes_on_as_it_would_have(step, epochs, tmp_path):
    options = {"save_strategy": "steps", "save_steps": step, "num_train_epochs": epochs}
    first = trained(whole := classifier(), topics(), tmp_path / "a", **options)
    run = trainer(
        model := classifier(), topics(), tmp_path / "b", callback := RobustFilter(), **options
    )
    run.train(resume_from_checkpoint=str(tmp_path / "a" / f"checkpoint-{step}"))
    assert_close(
        (model.state_dict(), callback.scores), (whole.state_dict(), first.scores), rtol=0, atol=0
    )


def test_checks_undo_a_faulty_rule(tmp_path):
    labels = TRUTH.masked_fill(TRUTH == 3, 0).index_fill(0, torch.tensor([3, 7]), 3)
    first = trained(classifier(), topics(labels), tmp_path, num_train_epochs=1)
    rows = first.to_check(32)
    callback = RobustFilter(checked=dict(zip(rows, TRUTH[rows], strict=True)))
    trained(model := classifier(), topics(labels), tmp_path, callback, num_train_epochs=2)
    frame = copy.deepcopy(callback).to_frame()
    assert not first.outliers.any() and loss_on_truth(model) < 0.2
    assert (
        frame.given.tolist() == labels.tolist() and (frame.suggested == TRUTH.numpy()).mean() > 0.97
    )
    assert frame.checked.sum() == 32 and not callback.checked[callback.to_check(50)].any()


def test_a_loss_of_ones_own_works_if_it_passes_its_inputs_on(tmp_path):
    class Own(hf.Trainer):
        def compute_loss(self, model, inputs, **_):
            labels = inputs.pop("labels")
            return F.cross_entropy(self.logits(model, inputs), labels)

    Own.logits = lambda self, model, inputs: model(inputs["input_ids"]).logits
    before = copy.deepcopy((model := classifier()).state_dict())
    with pytest.raises(ValueError, match=r"model\(\*\*inputs\)"):
        trained(model, topics(), tmp_path, kind=Own)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    Own.logits = lambda self, model, inputs: model(**inputs).logits
    assert f1(trained(classifier(), topics(), tmp_path, kind=Own).outliers, BAD) > 0.95


@pytest.mark.parametrize(
    ("make", "rows", "checked", "message"),
    [
        (classifier, topics, {0: 4}, "classes are 0 to 3"),
        (classifier, topics, [0, 1], "2 entries"),
        (classifier, topics, {0: "cat"}, "class index"),
        (language_model, counting, {0: 1}, "tokens"),
    ],
)
def test_bad_checks_are_refused_before_any_step(make, rows, checked, message, tmp_path):
    run = trainer(make(), rows(), tmp_path, RobustFilter(checked=checked))
    with pytest.raises(ValueError, match=message):
        run.train()
    assert run.state.global_step == 0


def test_a_checkpoint_without_its_file_says_so(tmp_path):
    options = {"save_strategy": "epoch", "num_train_epochs": 2}
    trained(classifier(), topics(), tmp_path, **options)
    (tmp_path / "checkpoint-30" / "robust_filter_0.pt").unlink()
    with pytest.warns(tr.RobustWarning, match="afresh"):
        trainer(classifier(), topics(), tmp_path, RobustFilter(), **options).train(
            str(tmp_path / "checkpoint-30")
        )


def test_an_interrupted_run_leaves_the_model_fit_for_another(tmp_path):
    class Interrupt(hf.TrainerCallback):
        def on_substep_end(self, *_, **__):
            raise KeyboardInterrupt

    model, first = classifier(), RobustFilter()
    with pytest.raises(KeyboardInterrupt):
        trainer(
            model, topics(), tmp_path, Interrupt(), first, gradient_accumulation_steps=2
        ).train()
    model(**collate(topics()[:5])).loss.backward()
    assert f1(trained(model, topics(), tmp_path).outliers, BAD) > 0.95


def test_a_state_of_format_4_opens():
    (callback := RobustFilter()).load_state_dict(
        torch.load(FOLDER / "trainer-4.pt", weights_only=True)
    )
    assert f1(callback.outliers, BAD) > 0.95 and len(callback.to_check(5)) == 5
